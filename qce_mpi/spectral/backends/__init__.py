"""This package lists the back ends. A back end's file is imported only when it is asked for."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from qce_mpi.spectral.transform import Backend

AUTO = "auto"
# Each file lists what it offers in its BACKENDS.
_FILES = {"mkl": "mkl", "ducc0": "ducc", "fftw": "stock", "fftw-measure": "stock"}
NAMES = tuple(_FILES)
# "auto" tries these, the fastest first. They repeat bit for bit, and the last always works.
AUTOMATIC = ("mkl", "ducc0")


def find_backend(name: str) -> "Backend":
    offered: list[Backend] = import_module(f"{__name__}.{_FILES[name]}").BACKENDS
    return next(backend for backend in offered if backend.name == name)
