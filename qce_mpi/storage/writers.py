"""These are the three ways (parallel.writer) to put a piece into a file that is laid out.

Every rank writes whole runs of its own. No write is collective, so no library has anything to sort
or to gather, and none reads, changes and rewrites bytes that belong to another rank.
"""

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import h5py
from mpi4py import MPI
from numpy.typing import NDArray

from qce_mpi.parallel.team import Team
from qce_mpi.spectral.grid import Block
from qce_mpi.storage.aggregation import run_starts


class Extent(NamedTuple):
    """This says where a dataset's numbers lie in the file."""

    offset: int
    shape: tuple[int, ...]


class Writer(ABC):
    """A writer puts pieces into one file. All ranks must create it and close it together."""

    # A busy file system may stand still for minutes, and then recover.
    patience_seconds = 900.0

    @abstractmethod
    def __init__(self, path: str, team: Team, extents: Mapping[str, Extent]) -> None: ...

    @abstractmethod
    def write(self, name: str, piece: Block, values: NDArray) -> None: ...

    @abstractmethod
    def close(self) -> None: ...


class _AtOffsets(Writer):
    """This writes at byte offsets, into a file that each rank opens for itself.

    Opening it collectively on P ranks makes Open MPI take 4 P^2 bytes on each.
    """

    _extents: Mapping[str, Extent]

    def write(self, name: str, piece: Block, values: NDArray) -> None:
        offset, shape = self._extents[name]
        starts = run_starts(shape, piece)
        for start, run in zip(starts, values.reshape(len(starts), -1), strict=True):
            position = offset + start * values.itemsize
            left = run.data.cast("B")
            while left:
                count = self._write_at(position, left)
                if count <= 0:
                    raise OSError("the system took no more bytes")
                position += count
                left = left[count:]

    @abstractmethod
    def _write_at(self, position: int, data: memoryview) -> int:
        """Return how many of the bytes were written."""


class _System(_AtOffsets):
    """This writer uses plain system calls, which report every error and take no locks."""

    def __init__(self, path: str, team: Team, extents: Mapping[str, Extent]) -> None:
        self._extents = extents
        self._descriptor = os.open(path, os.O_WRONLY)

    def _write_at(self, position: int, data: memoryview) -> int:
        return os.pwrite(self._descriptor, data, position)

    def close(self) -> None:
        os.close(self._descriptor)


class _MpiIo(_AtOffsets):
    def __init__(self, path: str, team: Team, extents: Mapping[str, Extent]) -> None:
        self._extents = extents
        self._file = MPI.File.Open(MPI.COMM_SELF, path, MPI.MODE_WRONLY)

    def _write_at(self, position: int, data: memoryview) -> int:
        status = MPI.Status()
        self._file.Write_at(position, [data, MPI.BYTE], status)
        return status.Get_count(MPI.BYTE)

    def close(self) -> None:
        self._file.Close()


class _Hdf5(Writer):
    # HDF5 rewrites a file's header as it closes it. If that fails, its ranks deadlock.
    patience_seconds = 60.0

    def __init__(self, path: str, team: Team, extents: Mapping[str, Extent]) -> None:
        self._file = h5py.File(path, "r+", driver="mpio", comm=team.comm)
        self._datasets = {name: self._file[name] for name in extents}

    def write(self, name: str, piece: Block, values: NDArray) -> None:
        self._datasets[name][piece] = values

    def close(self) -> None:
        self._file.close()


WRITERS: dict[str, type[Writer]] = {"auto": _System, "mpi-io": _MpiIo, "hdf5": _Hdf5}
