"""The `supervise` command launches and requeues a run. It starts no MPI of its own."""

from argparse import Namespace
from pathlib import Path

from qce_mpi.batch.supervisor import Supervisor
from qce_mpi.cli.arguments import parse_arguments
from qce_mpi.errors import InputError
from qce_mpi.storage.folder import RunFolder


def supervise(arguments: Namespace) -> int:
    words = arguments.supervised
    inner = parse_arguments(words)
    if arguments.ranks is not None and arguments.ranks < 1:
        raise InputError("--ranks takes a positive count.")
    if inner.command == "run" and inner.out is not None and not inner.dry_run:
        if not (inner.resume or inner.overwrite):
            words = [*words, "--resume"]
        supervisor = Supervisor(words, RunFolder(Path(inner.out)), starts_anew=inner.overwrite)
    elif inner.command == "sweep" and inner.task is not None:
        supervisor = Supervisor(words, _folder_of_task(Path(inner.out), inner.task))
    else:
        raise InputError("`supervise` takes `run JOB --out DIR`, or `sweep --out DIR --task N`.")
    return supervisor.supervise(arguments.ranks, arguments.launcher, arguments.script)


def _folder_of_task(home: Path, task: int) -> RunFolder:
    from qce_mpi.studies.sweep_plan import read_plan  # slow to import

    points = read_plan(home)
    if not 0 <= task < len(points):
        raise InputError(f"The sweep in {home} has tasks 0 to {len(points) - 1}. Name one of them.")
    return RunFolder(home / points[task].folder)
