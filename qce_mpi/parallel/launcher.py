"""This module detects a launch whose processes do not form a single run."""

import shlex
import time
from collections.abc import Sequence

from mpi4py import MPI

from qce_mpi.errors import InputError
from qce_mpi.parallel.environment import launched_as
from qce_mpi.parallel.team import Team


def mpi_library() -> str:
    return " ".join(MPI.Get_library_version().replace("\n", ",").split(",")[0].split())


def check_launcher() -> None:
    """Refuse a launcher of another MPI library, whose processes are each rank 0 of 1."""
    rank, started = launched_as()
    if started > 1 and MPI.COMM_WORLD.size == 1:
        error = InputError(
            f"The launcher started {started} processes, but each is rank 0 of 1: it does not "
            f"belong to {mpi_library()}, which mpi4py uses. Launch with that library's mpirun, or "
            "give srun the matching --mpi option. For a farm of separate runs, have each task "
            "start a script that calls this program."
        )
        if rank:
            time.sleep(2)  # The first exit kills the other processes, so let rank 0 report first.
            error.is_echo = True
        raise error


def check_same_command(team: Team, words: Sequence[str], paths: Sequence[str]) -> None:
    """Raise an error on all ranks unless they were given the same command.

    The tasks of a farm may have joined into one launch, where only rank 0's command would count.
    `paths` are the absolute paths that the command's `words` stand for.
    """
    command = (list(words), list(paths))
    root_command = team.from_root(lambda: command)
    with team.together():
        for here, on_root in zip(command, root_command, strict=True):
            if here != on_root:
                raise InputError(
                    f"Rank {team.rank} was given `{shlex.join(here)}` and rank 0 "
                    f"`{shlex.join(on_root)}`, but the ranks of one launch make one run. For a "
                    "farm of separate runs, use `srun --mpi=none`, one mpirun for each, or `sweep`."
                )
