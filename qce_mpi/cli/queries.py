"""status and example. They import nothing heavy, so they answer at once on a login node."""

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
    found = read_status(arguments.folder)
    if arguments.json:
        print(json.dumps(found, indent=2))
        return
    lines = [
        f"{found['name']}: {found['state']}" + (f" ({found['reason']})" if found["reason"] else ""),
        f"step {found['step']}, t = {found['time']:.6g} of {found['end']:.6g} "
        f"({found['progress']:.1%}), E = {found['energy']:.8g}",
        f"{found['ranks']} rank{'s' * (found['ranks'] > 1)} on {found['host']} "
        f"for {clock(found['wall_seconds'])}, "
        f"last heard {found['updated']}",
    ]
    if found["state"] in ("running", "stopped") and found["seconds_left"] is not None:
        lines.append(f"about {clock(found['seconds_left'])} left")
    lines += [f"warning: {text}" for text in found.get("warnings", {}).values()]
    if found["state"] in ("stopped", "dead"):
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
