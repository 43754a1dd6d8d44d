"""The `doctor` command tries each part of the installation, and says how to mend what fails."""

import functools
import os
import shlex
import shutil
import sys
import tempfile
from argparse import Namespace
from collections.abc import Callable
from importlib import import_module
from pathlib import Path

from qce_mpi.batch.launchers import TRIAL_SECONDS, launch_fault, run_launcher
from qce_mpi.errors import QceError
from qce_mpi.parallel.environment import launch_command, launched_as

_LIBRARIES = {
    "mpi4py.MPI": "Load or install an MPI, then: pip install --force-reinstall mpi4py",
    "mpi4py_fft": "Install FFTW with its headers, then: pip install --force-reinstall mpi4py-fft",
    "h5py": "Load its HDF5, or take the wheel: pip install --force-reinstall h5py",
    "ducc0": "pip install --force-reinstall ducc0",
    "llvmlite.binding": "pip install --force-reinstall llvmlite",
}
_LAUNCHER_REMEDY = (
    "Put the mpirun of the MPI that mpi4py uses first on PATH, or rebuild mpi4py for this one: "
    "MPICC=mpicc pip install --force-reinstall --no-cache-dir --no-binary mpi4py mpi4py"
)
_DISK_REMEDY = (
    "Work in a writable folder that every node sees, with space left. If only one writer fails, "
    "set parallel.writer to another."
)
_CHECKS_SECONDS = 300


def doctor(arguments: Namespace) -> int:
    for module, remedy in _LIBRARIES.items():
        try:
            import_module(module)
        except Exception as error:
            return _tell(module, (str(error) or type(error).__name__).splitlines()[0], remedy)
    return _check_in_parallel() if launched_as()[1] else _check_through_launcher()


def _tell(subject: str, finding: str, remedy: str | None = None) -> int:
    """Print a finding on rank 0 and return an exit status. A `remedy` marks it as a fault."""
    if launched_as()[0] == 0:
        mend = f"\n       To mend: {remedy}" if remedy else ""
        print(f"{'FAULT' if remedy else 'ok':<7}{subject}: {finding}{mend}", flush=True)
    return 1 if remedy else 0


def _check_through_launcher() -> int:
    if "SLURM_STEP_NUM_TASKS" in os.environ:  # In an srun shell there may be only one task.
        os.environ.setdefault("HYDRA_BOOTSTRAP", "fork")
    launcher = launch_command(2)
    if shutil.which(launcher[0]) is None:
        return _tell("launcher", "there is no mpirun or mpiexec on PATH", _LAUNCHER_REMEDY)
    print(f"{'':<7}trying `{shlex.join(launcher)}`, for at most {TRIAL_SECONDS} s", flush=True)
    if fault := launch_fault(2):
        return _tell("launcher", fault, _LAUNCHER_REMEDY)
    print(f"{'':<7}trying the transforms, the kernels and the writers on two ranks", flush=True)
    process = run_launcher([*launcher, sys.executable, "-m", "qce_mpi", "doctor"], _CHECKS_SECONDS)
    if process is None:
        return _tell("checks", f"two ranks did not end in {_CHECKS_SECONDS} s", _DISK_REMEDY)
    print(process.stdout, end="")
    if process.returncode and "FAULT" not in process.stdout:
        errors = process.stderr.strip()[-800:]
        return _tell("launcher", f"two ranks failed:\n{errors}", _LAUNCHER_REMEDY)
    return min(process.returncode, 1)


def _check_in_parallel() -> int:
    from qce_mpi.cli.trials import try_step, try_transform, try_write
    from qce_mpi.parallel.launcher import check_launcher, mpi_library
    from qce_mpi.parallel.team import Team
    from qce_mpi.simulation.description import versions
    from qce_mpi.spectral.backends import dfti
    from qce_mpi.storage.parallel import has_parallel_hdf5
    from qce_mpi.storage.writers import WRITERS

    try:
        check_launcher()
    except QceError as error:
        return _tell("launcher", str(error), _LAUNCHER_REMEDY)
    with Team() as team, team.never_hanging():

        def check(subject: str, trial: Callable[[], str], remedy: str) -> int:
            try:
                with team.never_hanging():
                    return _tell(subject, trial())
            except Exception as error:
                return _tell(subject, str(error), remedy)

        def write(writer: str) -> str:
            folder = team.on_root(lambda: Path(tempfile.mkdtemp(prefix="doctor-", dir=".")))
            try:
                return try_write(team, folder / "trial.h5", writer)
            finally:
                if team.is_root:
                    shutil.rmtree(folder)

        _tell("versions", versions())
        _tell("launcher", f"{team.size} ranks of {mpi_library()} found each other")
        writers = [name for name in WRITERS if name != "hdf5" or has_parallel_hdf5()]
        _tell("h5py", "built with MPI" if "hdf5" in writers else "serial, which is enough")
        faults = []
        if team.max(dfti.library() is None):
            finding = "not on every rank, so ducc0 serves; on x86-64, `pip install mkl` is faster"
            _tell("MKL", finding)
        else:
            remedy = 'pip install --force-reinstall mkl, or set parallel.backend = "ducc0"'
            faults.append(check("MKL transform", lambda: try_transform(team, "mkl"), remedy))
        faults += [
            check("ducc0 transform", lambda: try_transform(team, "ducc0"), _LIBRARIES["ducc0"]),
            check("FFTW transform", lambda: try_transform(team, "fftw"), _LIBRARIES["mpi4py_fft"]),
            check("kernels", lambda: try_step(team), _LIBRARIES["llvmlite.binding"]),
            *(check(f"write by {w}", functools.partial(write, w), _DISK_REMEDY) for w in writers),
        ]
    return max(faults)
