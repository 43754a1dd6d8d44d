"""Notices a launcher that belongs to another MPI than the library in use."""

import time

from mpi4py import MPI

from qce_mpi.errors import InputError
from qce_mpi.parallel.environment import launched_as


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
