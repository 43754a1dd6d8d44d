"""This module spreads a large file over the targets of a parallel file system, such as Lustre."""

import contextlib
from pathlib import Path

from mpi4py import MPI

from qce_mpi.storage.aggregation import LONG_RUN_BYTES

BYTES_A_TARGET = 2**28
_MOST_TARGETS = 64


def create_striped(path: Path, size: int, stripes: int | None) -> None:
    """Make an empty file for `size` bytes, since the striping is fixed when a file is made.

    `stripes` is the job's key: None chooses by the size, and 0 keeps the folder's setting.

    A library or a file system that knows no stripes ignores the hints. If MPI fails, whoever writes
    the file next makes it, or can say why not. The file is opened by its bare name, since Open MPI
    crashes on a long path and ROMIO misreads a colon.
    """
    if stripes is None and size >= 2 * BYTES_A_TARGET:
        stripes = min(size // BYTES_A_TARGET, _MOST_TARGETS)
    if not stripes:
        return
    info = MPI.Info.Create({"striping_factor": str(stripes), "striping_unit": str(LONG_RUN_BYTES)})
    with contextlib.suppress(MPI.Exception), contextlib.chdir(path.parent):
        MPI.File.Open(MPI.COMM_SELF, path.name, MPI.MODE_CREATE | MPI.MODE_WRONLY, info).Close()
    info.Free()
