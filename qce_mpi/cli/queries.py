"""The `status` and `example` commands import nothing heavy, so they are quick on a login node."""

import json
import shlex
from argparse import Namespace
from pathlib import Path

from qce_mpi.errors import InputError, suggestion
from qce_mpi.job.catalogue import batch_scripts, shipped_jobs
from qce_mpi.storage.folder import RunFolder
from qce_mpi.storage.status import read_status
from qce_mpi.storage.text import clock, printable


def status(arguments: Namespace) -> None:
    run = read_status(arguments.folder)
    if arguments.json:
        print(json.dumps(run, indent=2))
        return
    plural = "s" if run["ranks"] > 1 else ""
    lines = [
        f"{run['name']}: {run['state']}" + (f" ({run['reason']})" if run["reason"] else ""),
        f"step {run['step']}, t = {run['time']:.6g} of {run['end']:.6g} "
        f"({run['progress']:.1%}), E = {run['energy']:.8g}",
        f"{run['ranks']} rank{plural} on {run['host']} for {clock(run['wall_seconds'])}, "
        f"last heard {run['updated']}",
    ]
    if run["state"] in ("running", "stopped") and run["seconds_left"] is not None:
        lines.append(f"about {clock(run['seconds_left'])} left")
    lines += [f"warning: {text}" for text in run.get("warnings", {}).values()]
    if run["state"] in ("stopped", "dead"):
        folder = RunFolder(Path(arguments.folder))
        words = ["run", str(folder.job), "--out", arguments.folder, "--resume"]
        words = ["restart", arguments.folder] if folder.checkpoints() else words
        lines.append(f"resume with: qce-mpi {shlex.join(words)}")
    print(printable("\n".join(lines)))


def example(arguments: Namespace) -> None:
    files = shipped_jobs() | batch_scripts()
    if arguments.name is None:
        for name, path in files.items():
            first = next(line for line in path.read_text().splitlines() if line.startswith("# "))
            print(f"{name:<22}{first[2:]}")
    elif (name := arguments.name.lower().removesuffix(".toml")) in files:
        print(files[name].read_text(), end="")
    else:
        raise InputError(f"There is no example {arguments.name!r}. {suggestion(name, files)}")
