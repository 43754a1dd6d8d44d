"""This module runs a job over every combination of some keys' values."""

import contextlib
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from qce_mpi.batch.scripts import SYSTEMS
from qce_mpi.errors import InputError, QceError
from qce_mpi.job.reading import JobSource, stored_job
from qce_mpi.job.schema import Job
from qce_mpi.parallel.team import Team, on_all_ranks
from qce_mpi.runs import identity
from qce_mpi.runs.journal import Display
from qce_mpi.runs.loop import Launch
from qce_mpi.runs.start import parse_walltime, session, start_run
from qce_mpi.spectral.decomposition import choose_process_grid
from qce_mpi.storage.folder import RunFolder
from qce_mpi.storage.status import STEP_LIMIT, STOP_FILE
from qce_mpi.storage.text import printable, replace_text
from qce_mpi.studies.sweep_plan import Point, plan_points, read_plan, write_plan
from qce_mpi.studies.sweep_results import collect, record_failure, status_of


def sweep(
    job: JobSource = None,
    vary: Mapping[str, Sequence[Any]] | None = None,
    *,
    out: str | Path,
    ranks: int | None = None,
    batch: str | None = None,
    comm: MPI.Intracomm | None = None,
    max_walltime: str | float | None = None,
) -> dict[str, Any]:
    """Run a job over every combination of values, and write sweep.csv and report.html.

    A second call skips the runs that have finished, and resumes the others.

    Args:
        job: A job, a job file, a shipped job's name or a dictionary. None is the default job.
        vary: The values of each dotted key. Without it, the sweep in `out` goes on.
        out: The folder in which each run gets one of its own.
        ranks: The number of ranks for each run. By default they are shared out among the runs.
        batch: With "slurm" or "pbs", write the script of a job array and run nothing.
        comm: The ranks that take part; by default, all.
        max_walltime: Checkpoint and stop before this is up: seconds, or text such as "90m".

    Returns:
        The rows of the table, as `runs` and `means`, `warnings` about the seeds, and the paths of
        the `table` and the `page`. With `batch`, the path of the `script`.

    Example:
        sweep("off-critical", {"initial.seed": [0, 1, 2, 3]}, out="seeds")["means"]
    """
    with session(comm) as team:
        points = team.on_root(lambda: planned(job, vary or {}, {}, Path(out)))
        launch = Launch(team, max_walltime=parse_walltime(max_walltime))
        return run_sweep(points, Path(out), launch, ranks, batch)


def planned(
    job: JobSource, vary: Mapping[str, Sequence[Any]], overrides: Mapping[str, Any], home: Path
) -> list[Point]:
    """Plan the runs and write sweep.json, or read that file if nothing is varied."""
    if not vary and (job is not None or overrides):
        raise InputError(
            "Give --vary KEY=V1,V2. To go on with a sweep as it was, give --out alone."
        )
    if not vary:
        return read_plan(home)
    if RunFolder(home).is_ours():
        raise InputError(f"{home} holds a single run. Choose another --out.")
    points = plan_points(job, vary, overrides)
    write_plan(home, points)
    return points


def run_sweep(
    points: list[Point],
    home: Path,
    launch: Launch,
    ranks: int | None,
    batch: str | None,
    task: int | None = None,
) -> dict[str, Any]:
    """Run the unfinished points, or only the one numbered `task`, and collect the results.

    All ranks must call this. Each rank's display is told of the runs that this rank leads.
    """
    team = launch.team
    has_task = 0 <= (task or 0) < len(points)
    if batch not in (None, *SYSTEMS) or (ranks is not None and ranks < 1) or not has_task:
        raise on_all_ranks(
            InputError("Give slurm or pbs, a positive count of ranks, and a task it has.")
        )
    if batch is not None:
        script = team.on_root(lambda: _write_script(home, batch, ranks or 1, len(points)))
        return {"script": str(script)}
    team.on_root(lambda: _refuse_other_starts(points, home))
    wanted = points if task is None else [points[task]]
    unfinished = team.on_root(
        lambda: [p for p in wanted if p.job and status_of(p, home).get("state") != "finished"]
    )
    ranks_per_run = min(ranks or max(team.size // max(len(unfinished), 1), 1), team.size)
    groups = team.size // ranks_per_run
    group_index = min(team.rank // ranks_per_run, groups - 1)
    group = MPI.Intracomm(team.comm.Split(group_index))
    quiet = replace(launch, display=_Warnings(launch.display))
    for point in unfinished[group_index::groups]:
        if not _run_point(point, home, group, quiet, launch.display):
            break
    group.Free()
    _wait_quietly(team)
    return team.on_root(lambda: collect(points, home, is_task=task is not None))


class _Warnings(Display):
    """This display passes on only the runs' warnings, and each of them once."""

    def __init__(self, display: Display) -> None:
        self._display = display
        self._seen: set[str] = set()

    def message(self, text: str) -> None:
        for line in text.split("\n"):
            if line.startswith("warning:") and line not in self._seen:
                self._seen.add(line)
                self._display.message(line)


def _refuse_other_starts(points: list[Point], home: Path) -> None:
    """Refuse a starting file that has changed since some of the runs began.

    It would put two different problems in one table.
    """
    compared = set()
    for point in (point for point in points if status_of(point, home).get("step") is not None):
        folder = RunFolder(home / point.folder)
        if (checksum := identity.recorded_start(folder)) and checksum not in compared:
            compared.add(checksum)
            job = stored_job(point.job or "")
            with Team(MPI.COMM_SELF) as alone:
                identity.refuse_other_start(job, job, folder, alone)


def _run_point(
    point: Point, home: Path, group: MPI.Intracomm, launch: Launch, outcomes: Display
) -> bool:
    """Run one point on the group's ranks, and return whether the sweep should go on."""
    job = stored_job(point.job or "")
    goes_on = True
    takes_part = group.rank < _usable_ranks(job, group.size)
    comm = group.Split(takes_part)
    if takes_part:
        with Team(MPI.Intracomm(comm)) as team:
            goes_on = _attempt(job, home / point.folder, replace(launch, team=team), outcomes)
    comm.Free()
    return bool(group.bcast(goes_on))


def _attempt(job: Job, folder: Path, launch: Launch, outcomes: Display) -> bool:
    """Run a job and record its outcome. Return False if a deadline or a signal stopped it."""

    def conclude(text: str, failure: str | None = None) -> None:
        if launch.team.is_root:
            outcomes.message(printable(f"{folder.name}: {text}"))
            record_failure(folder, job.to_toml(), failure)

    try:
        with launch.team.never_hanging():
            result = start_run(job, folder, resume=True, overwrite=False, launch=launch)
    except QceError as error:
        conclude(f"failed: {error}", str(error))
        return True
    conclude(f"{result.state} ({result.reason}) at t = {result.time:.6g}, E = {result.energy:.8g}")
    return result.state == "finished" or result.reason in (STEP_LIMIT, STOP_FILE)


def _usable_ranks(job: Job, offered: int) -> int:
    """Return the most ranks, up to `offered`, among which the job's grid can be divided."""
    for count in range(offered, 1, -1):
        with contextlib.suppress(InputError):
            choose_process_grid(job.grid.build(), count, job.parallel.process_grid)
            return count
    return 1


def _wait_quietly(team: Team) -> None:
    """Wait for all ranks by sleeping, since spinning would slow the runs that are still going."""
    barrier = team.comm.Ibarrier()
    while not barrier.Test():
        time.sleep(0.02)


def _write_script(home: Path, batch: str, ranks: int, tasks: int) -> Path:
    """Write the script of a job array. The values stay in sweep.json, never in a command."""
    words = ["sweep", "--out", str(home.absolute()), "--task"]
    path = home / f"sweep.{batch}"
    script = SYSTEMS[batch].script("sweep", words, ranks=ranks, time="24:00:00", tasks=tasks)
    replace_text(path, script)
    return path
