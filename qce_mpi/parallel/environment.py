"""This module reads and sets up the launcher's environment, without starting MPI."""

import os
import shlex
import shutil
from collections.abc import Sequence
from pathlib import Path

NO_MPI = "MPI4PY_RC_INITIALIZE"  # Setting this to 0 keeps an import from starting MPI.
# The supervisor of a batch job tells a run when to be done, in seconds since 1970, and gives it a
# name by which to know the status that it writes.
END_TIME = "QCE_MPI_END_TIME"
LAUNCH = "QCE_MPI_LAUNCH"

_OPEN_MPI = ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE")
_PMI = ("PMI_RANK", "PMI_SIZE")
_SLURM = ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS")
_LOCAL_OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",  # version 4
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",  # version 5
}


def launched_as() -> tuple[int, int]:
    """Return this process's rank and the number launched, or (0, 0) without a launcher."""
    open_mpi, pmi, slurm = (_rank_and_size(*names) for names in (_OPEN_MPI, _PMI, _SLURM))
    if slurm and not _is_slurms_own_task():
        # Every child of a task's shell or script inherits these, and is a process of its own.
        if pmi == slurm and "hydra" not in _parent_program():
            pmi = None
        slurm = None
    return open_mpi or pmi or slurm or (0, 0)


def _rank_and_size(rank_name: str, size_name: str) -> tuple[int, int] | None:
    rank, size = os.environ.get(rank_name, "0"), os.environ.get(size_name, "")
    return (int(rank), int(size)) if rank.isdigit() and size.isdigit() else None


def _is_slurms_own_task() -> bool:
    is_first = os.environ.get("SLURM_TASK_PID") == str(os.getpid())
    return is_first or _parent_program().startswith("slurmstepd")


def _parent_words() -> list[str]:
    try:
        return os.fsdecode(Path(f"/proc/{os.getppid()}/cmdline").read_bytes()).split("\0")[:-1]
    except OSError:
        return []


def _parent_program() -> str:
    return os.path.basename("".join(_parent_words()[:1]))


def repeats_first_rank(words: Sequence[str]) -> bool:
    """Tell whether this is a later rank to which mpirun gave the same command as to rank 0.

    In a task farm, each rank has its own command.
    """
    parent = _parent_words()
    is_mpirun = _parent_program().startswith(("mpirun", "mpiexec", "orterun", "prterun"))
    is_one_command = ":" not in parent and parent[-len(words) :] == list(words)
    return launched_as()[0] > 0 and is_mpirun and is_one_command


def leave_slurm_step() -> None:
    """Keep Open MPI from taking a lone child of a task for one of Slurm's ranks, and giving up.

    Where srun offers PMI, the child is a rank behind a wrapper, unless someone typed it in a shell.
    """
    has_pmi = "PMI_FD" in os.environ and "SLURM_PTY_PORT" not in os.environ
    if launched_as()[1] == 0 and not has_pmi and "PMIX_RANK" not in os.environ:
        for name in ("SLURM_STEP_ID", "SLURM_STEPID"):
            os.environ.pop(name, None)


def launch_command(ranks: int, launcher: str | None = None) -> list[str]:
    default = "mpirun" if shutil.which("mpirun") else "mpiexec"
    return [*shlex.split(launcher or default), "-n", str(ranks)]


def typed_launcher(ranks: int) -> str:
    """Return the mpirun command as this user would have to type it."""
    is_refused = os.geteuid() == 0 and _OPEN_MPI[0] in os.environ
    return f"mpirun -n {ranks}" + (" --allow-run-as-root" if is_refused else "")


def launch_environment() -> dict[str, str]:
    """Return the environment for launching this program anew.

    It lets Open MPI start any number of ranks on this machine, as any user.
    """
    inherited = {name: value for name, value in os.environ.items() if name != NO_MPI}
    # Within a step, a launcher's own srun would wait for ever for that step's processors.
    overlap = {"SLURM_OVERLAP": "1"} if "SLURM_STEP_NUM_TASKS" in os.environ else {}
    return _LOCAL_OPEN_MPI | overlap | inherited
