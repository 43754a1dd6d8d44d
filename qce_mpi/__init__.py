"""A parallel Cahn-Hilliard solver that dissipates the free energy you type.

The names below are the whole public interface. Each is imported when first used, so that importing
the package starts no MPI.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from qce_mpi.version import __version__

if _TYPE_CHECKING:
    from qce_mpi.errors import InputError, QceError, SolverError
    from qce_mpi.job.reading import load_job
    from qce_mpi.ode import integrate_ode
    from qce_mpi.report.page import write_report
    from qce_mpi.runs.start import restart, run
    from qce_mpi.simulation.simulation import Simulation
    from qce_mpi.storage.status import read_status
    from qce_mpi.studies.convergence import converge
    from qce_mpi.studies.dispersion import dispersion
    from qce_mpi.studies.scaling import scale
    from qce_mpi.studies.sweep import sweep
    from qce_mpi.studies.wulff import wulff

_HOMES = {
    "InputError": "errors",
    "QceError": "errors",
    "Simulation": "simulation.simulation",
    "SolverError": "errors",
    "converge": "studies.convergence",
    "dispersion": "studies.dispersion",
    "integrate_ode": "ode",
    "load_job": "job.reading",
    "read_status": "storage.status",
    "restart": "runs.start",
    "run": "runs.start",
    "scale": "studies.scaling",
    "sweep": "studies.sweep",
    "write_report": "report.page",
    "wulff": "studies.wulff",
}

__all__ = [
    "InputError",
    "QceError",
    "Simulation",
    "SolverError",
    "__version__",
    "converge",
    "dispersion",
    "integrate_ode",
    "load_job",
    "read_status",
    "restart",
    "run",
    "scale",
    "sweep",
    "write_report",
    "wulff",
]


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'qce_mpi' has no attribute {name!r}")
    return getattr(_import_module(f"qce_mpi.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
