"""Notices a launch whose processes are not the one run that they would make."""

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
    """Such a launcher starts many processes that each take themselves for the only one."""
    rank, started = launched_as()
    if started > 1 and MPI.COMM_WORLD.size == 1:
        error = InputError(
            f"The launcher started {started} processes, but each is rank 0 of 1: it does not "
            f"belong to {mpi_library()}, which mpi4py uses. Launch with that library's mpirun, or "
            "give srun the matching --mpi option. For a farm of separate runs, have each task "
            "start a script that calls this program."
        )
        if rank:
            time.sleep(2)  # the first process to end has the others killed, so let 0 speak
            error.is_echo = True
        raise error


def check_same_command(team: Team, words: Sequence[str], places: Sequence[str]) -> None:
    """The tasks of a farm may have joined into one launch, where only rank 0's words would count.

    `places` are the absolute paths that the words stand for.
    """
    own = (list(words), list(places))
    first = team.from_root(lambda: own)
    with team.together():
        if own != first:
            ours, theirs = (first[0], own[0]) if own[0] != first[0] else (first[1], own[1])
            raise InputError(
                f"Rank {team.rank} was given `{shlex.join(theirs)}` and rank 0 "
                f"`{shlex.join(ours)}`, but the ranks of one launch make one run. For a farm of "
                "separate runs, use `srun --mpi=none`, one mpirun for each, or `sweep`."
            )
