"""This module holds the `run` and `restart` commands."""

import os
import signal
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from qce_mpi.errors import RESUMABLE
from qce_mpi.runs.signals import WARNINGS, catching_signals

if TYPE_CHECKING:
    from qce_mpi.parallel.team import Team
    from qce_mpi.runs.loop import Launch
    from qce_mpi.runs.result import Result


def check_launch(arguments: Namespace, team: "Team") -> None:
    """Refuse ranks that were meant to be separate runs, and copies that were meant to be ranks."""
    from qce_mpi.kernels.cache import cache_folder
    from qce_mpi.parallel.copies import refuse_copies
    from qce_mpi.parallel.launcher import check_same_command

    folders = (getattr(arguments, name, None) for name in ("source", "out"))
    check_same_command(team, arguments.words, [os.path.abspath(path) for path in folders if path])
    # A job that comes through a pipe may differ from task to task under one name.
    is_piped = (getattr(arguments, "job", None) or "").startswith(("/dev/", "/proc/"))
    if team.size == 1 and arguments.step and not (is_piped or getattr(arguments, "dry_run", False)):
        refuse_copies(arguments.step, arguments.words, cache_folder())


@contextmanager
def command_session(arguments: Namespace) -> Iterator["Launch"]:
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # Python's handler would wait for a long call.
    with catching_signals(WARNINGS):
        from qce_mpi.cli.display import choose_display
        from qce_mpi.runs.loop import Launch
        from qce_mpi.runs.start import parse_walltime, session

        with session(None) as team:
            check_launch(arguments, team)
            launch = Launch(team, max_walltime=parse_walltime(arguments.max_walltime))
            launch.began = arguments.began
            if team.is_root:
                launch.display = choose_display()
            try:
                yield launch
            finally:
                launch.display.close()


def _exit_status(result: "Result") -> int:
    return 0 if result.state == "finished" else RESUMABLE


def run(arguments: Namespace) -> int:
    with command_session(arguments) as launch:
        from qce_mpi.job.overrides import parse_assignments
        from qce_mpi.job.reading import load_job
        from qce_mpi.runs.start import start_run
        from qce_mpi.simulation.description import describe_walltime, dry_run

        team = launch.team
        job = team.on_root(lambda: load_job(arguments.job, parse_assignments(arguments.set)))
        if arguments.dry_run:
            ranks = arguments.ranks or team.size
            limit = describe_walltime(launch.max_walltime)
            team.on_root(lambda: launch.display.message("\n".join([dry_run(job, ranks), *limit])))
            return 0
        result = start_run(job, arguments.out, arguments.resume, arguments.overwrite, launch)
    if arguments.job is None and result.state == "finished" and team.is_root:
        from qce_mpi.report.page import write_report

        page = Path(write_report(result.folder)["page"])
        launch.display.message(f"picture {page.parent / 'figures/summary.png'}\nreport  {page}")
    return _exit_status(result)


def restart(arguments: Namespace) -> int:
    with command_session(arguments) as launch:
        from qce_mpi.job.overrides import parse_assignments
        from qce_mpi.runs.start import restart_run

        overrides = launch.team.on_root(lambda: parse_assignments(arguments.set))
        result = restart_run(Path(arguments.source), overrides, arguments.out, launch)
    return _exit_status(result)
