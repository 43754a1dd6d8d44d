"""This module plans a scaling study, and launches its runs or writes their batch scripts."""

import json
import math
import re
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from qce_mpi.analysis.traffic import Machine
from qce_mpi.batch.scripts import SYSTEMS
from qce_mpi.errors import InputError, QceError
from qce_mpi.job.reading import JobSource, load_job
from qce_mpi.job.schema import Job
from qce_mpi.parallel.environment import launch_command, launch_environment
from qce_mpi.spectral.decomposition import choose_process_grid
from qce_mpi.storage.text import replace_text, writing
from qce_mpi.studies.scaling_results import collect, timed_status
from qce_mpi.studies.weak import grown_job

MODES = ("strong", "weak")


def scale(
    job: JobSource = None,
    ranks: Sequence[int] = (1, 2),
    *,
    out: str | Path = "scaling",
    modes: Sequence[str] = MODES,
    steps: int = 60,
    batch: str | None = None,
    collect_only: bool = False,
    launcher: str | None = None,
    latency: float = 2e-6,
    bandwidth: float = 1e9,
    disk: float = 5e9,
) -> dict[str, Any]:
    """Time a job's first steps on several counts of ranks, and write scale.png and scale.json.

    Args:
        job: A job, a job file, a shipped job's name or a dictionary. None is the default job.
        ranks: The numbers of ranks to time.
        out: The study's folder.
        modes: "strong" keeps the grid. "weak" grows it with the ranks, from the smallest count.
        steps: The number of steps in each run.
        batch: With "slurm" or "pbs", write scripts and launch nothing.
        collect_only: Gather the results of those scripts.
        launcher: A command in place of mpirun, or of the launcher that a batch script finds.
        latency: Seconds per message, for the projection to more ranks.
        bandwidth: Bytes per second and rank, for that projection.
        disk: Bytes per second of the whole file system, for the projected checkpoint.

    Returns:
        The numbers of scale.json, or with `batch` the paths of the `scripts`.

    Example:
        scale("benchmark", [1, 2, 4], modes=["strong"])
    """
    home = Path(out).absolute()
    if not (0 <= latency < math.inf and 0 < bandwidth < math.inf and 0 < disk < math.inf):
        raise InputError("Give a latency of zero or more, and a positive bandwidth and disk.")
    machine = Machine(latency, bandwidth, disk)
    if collect_only:
        return collect(home, machine)
    if not ranks or min(ranks) < 1 or steps < 1:
        raise InputError("Give one or more positive rank counts, and at least one step.")
    if not modes or not set(modes) <= set(MODES) or batch not in (None, *SYSTEMS):
        raise InputError("The modes are strong and weak, and the batch systems slurm and pbs.")
    if (home / "plan.json").exists():
        raise InputError(f"{out} holds a study already. Choose another --out, or use --collect.")
    base = load_job(job)
    counts = sorted(set(ranks))
    points = {(m, n): _point_job(base, m, n, counts[0], steps) for m in modes for n in counts}
    with writing(home):
        home.mkdir(parents=True, exist_ok=True)
    plan, scripts = [], []
    for (mode, count), point in points.items():
        name = f"{mode}-{count}"
        plan.append({"mode": mode, "ranks": count, "name": name})
        replace_text(home / f"{name}.toml", point.to_toml())
        words = ["run", str(home / f"{name}.toml"), "--out", str(home / name), "--overwrite"]
        if batch is None:
            command = [*launch_command(count, launcher), sys.executable, "-m", "qce_mpi", *words]
            _launch(command, home / name)
        else:
            script = SYSTEMS[batch].script(
                name, words, ranks=count, time="00:30:00", launcher=launcher, is_exclusive=True
            )
            scripts.append(home / f"{name}.{batch}")
            replace_text(scripts[-1], script)
    replace_text(home / "plan.json", json.dumps(plan, indent=2))
    return {"scripts": list(map(str, scripts))} if batch else collect(home, machine)


def _point_job(job: Job, mode: str, ranks: int, fewest: int, steps: int) -> Job:
    if mode == "weak":
        job = grown_job(job, ranks / fewest)
    choose_process_grid(job.grid.build(), ranks)
    changes: dict[str, Any] = {"time.max_steps": steps, "parallel.process_grid": None}
    changes |= {"output.morphology": None, "output.extracts": None}
    for name in ("snapshots", "analysis", "checkpoints"):  # The last checkpoint is still written.
        changes[f"output.{name}"] = {"at": []}
    return load_job(job, changes)


def _launch(command: list[str], folder: Path) -> None:
    try:
        process = subprocess.run(
            command,
            env=launch_environment(),
            capture_output=True,
            text=True,
            stdin=subprocess.DEVNULL,
        )
    except OSError as error:
        raise InputError(
            f"Cannot start {command[0]}: {error.strerror}. Give --launcher."
        ) from error
    if timed_status(folder) is None:
        error_line = re.search(r"^error.*", process.stderr, re.MULTILINE)
        failure = InputError if process.returncode == 2 else QceError
        cause = error_line[0] if error_line else process.stderr[-1000:]
        raise failure(f"The run {folder.name} failed: {cause}")
