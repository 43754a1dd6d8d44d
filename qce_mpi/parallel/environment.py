"""What the launcher says about this process. Asking starts no MPI."""

import os
import shlex
import shutil

NO_MPI = "MPI4PY_RC_INITIALIZE"  # set to 0, it keeps an import from starting MPI

_RANKS_AND_SIZES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
_LOCAL_OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",  # version 4
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",  # version 5
}


def launched_as() -> tuple[int, int]:
    """This process's number and how many were started; 0 and 0 without a launcher."""
    for rank_name, size_name in _RANKS_AND_SIZES:
        rank, size = os.environ.get(rank_name, "0"), os.environ.get(size_name, "")
        if rank.isdigit() and size.isdigit():
            return int(rank), int(size)
    return 0, 0


def launch_command(ranks: int, launcher: str | None = None) -> list[str]:
    default = "mpirun" if shutil.which("mpirun") else "mpiexec"
    return [*shlex.split(launcher or default), "-n", str(ranks)]


def launch_environment() -> dict[str, str]:
    """For launching this program anew. Open MPI may then start any count here, as any user."""
    inherited = {name: value for name, value in os.environ.items() if name != NO_MPI}
    return _LOCAL_OPEN_MPI | inherited
