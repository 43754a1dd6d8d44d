"""This entry point picks the command, and turns an error into one message and an exit status."""

import os
import sys
import time
from collections.abc import Sequence
from importlib import import_module

from qce_mpi.cli.arguments import parse_arguments
from qce_mpi.errors import QceError, describe
from qce_mpi.parallel.copies import step_identity
from qce_mpi.parallel.environment import NO_MPI, launched_as, leave_slurm_step, repeats_first_rank
from qce_mpi.storage.text import printable

# Each command is the function of its name in one of these modules, which is imported only then.
_MODULES = {
    "running": ("run", "restart"),
    "queries": ("status", "example"),
    "studies": ("report", "lift", "dispersion", "wulff", "converge", "scale"),
    "sweeping": ("sweep",),
    "supervising": ("supervise",),
    "doctor": ("doctor",),
}
_PARALLEL = ("run", "restart", "converge", "sweep")


def main(words: Sequence[str] | None = None) -> int:
    began = time.time()
    launched = launched_as()[1]
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "DUCC0_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    # Only the main thread calls MPI. Asking for more makes Open MPI drop a UCX without threads.
    os.environ.setdefault("MPI4PY_RC_THREAD_LEVEL", "funneled")
    step = step_identity()
    leave_slurm_step()
    words = sys.argv[1:] if words is None else words
    is_copy = repeats_first_rank(words)
    if is_copy and not {"-h", "--help", "--version"}.isdisjoint(words):
        return 0
    try:
        try:
            arguments = parse_arguments(words)
        except QceError:
            if launched > 1:  # Once MPI is started, no rank exits before rank 0 has printed.
                import_module("mpi4py.MPI")
            raise
        command = arguments.command
        arguments.began = began
        arguments.words = list(words)
        arguments.step = step
        if command not in _PARALLEL and not (command == "doctor" and launched):
            if is_copy:
                return 0
            os.environ[NO_MPI] = "0"  # A parallel h5py would otherwise start MPI.
        module = next(name for name, commands in _MODULES.items() if command in commands)
        function = getattr(import_module(f"qce_mpi.cli.{module}"), command)
        return int(function(arguments) or 0)
    except KeyboardInterrupt:
        return 1
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        if not getattr(error, "is_echo", False) and not _is_other_rank():
            print(f"error: {printable(describe(error))}", file=sys.stderr, flush=True)
        return error.exit_status if isinstance(error, QceError) else 1


def _is_other_rank() -> bool:
    mpi = sys.modules.get("mpi4py.MPI")
    return bool(mpi and mpi.Is_initialized() and mpi.COMM_WORLD.rank)
