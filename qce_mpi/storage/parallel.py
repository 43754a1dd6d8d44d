"""One HDF5 file, written by all ranks at once, that appears only when it is whole.

Rank 0 lays the file out and reserves its space. The ranks then fill its contiguous datasets
collectively: through MPI-IO at the datasets' offsets, or on request through h5py's mpio driver.
The files are the same. Every number is read back before the file gets its name.
"""

import contextlib
import math
import socket
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from mpi4py import MPI
from mpi4py.util.dtlib import from_numpy_dtype
from numpy.typing import NDArray

from qce_mpi.errors import StorageError
from qce_mpi.parallel.team import Team
from qce_mpi.spectral.grid import Block
from qce_mpi.spectral.layout import row_chunks
from qce_mpi.spectral.tiled import Untiled
from qce_mpi.storage.hdf5 import DamagedFileError, UnreadableFileError, pieces, read_patiently
from qce_mpi.storage.skeleton import Skeleton
from qce_mpi.storage.text import partial_path, sync, writing

# MPI counts are C ints, so one call must stay under 2 GiB. Smaller pieces also bound the buffers.
PIECE_POINTS = 2**17
# The 1.8 format has checksums on its metadata, and every viewer reads it.
HDF5_FORMATS = ("v108", "v110")
# What HDF5 may take over a file before it counts as stuck.
HDF5_SECONDS, SLOWEST_BYTES_A_SECOND = 60.0, 1e7


class Distributed(NamedTuple):
    shape: tuple[int, ...]
    block: Block
    values: NDArray | Untiled  # this rank's block
    dtype: np.dtype  # in the file


def has_parallel_hdf5() -> bool:
    return bool(h5py.get_config().mpi)


class Outline(NamedTuple):
    """A file without its numbers, and where each dataset's numbers go."""

    skeleton: Skeleton
    offsets: dict[str, int]


def outline(
    kinds: Mapping[str, tuple[tuple[int, ...], np.dtype]],
    attributes: Mapping[str, Any],
    decorate: Callable[[h5py.File], None] | None = None,
) -> Outline:
    """`kinds` has each dataset's shape and type, and `decorate` adds to the file."""
    skeleton, offsets = Skeleton(), {}
    with h5py.File(skeleton, "w", libver=HDF5_FORMATS) as file:
        file.attrs.update(attributes)
        for name, (shape, dtype) in kinds.items():
            plan = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            plan.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            plan.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            plan.set_obj_track_times(False)
            kind, space = h5py.h5t.py_create(dtype), h5py.h5s.create_simple(shape)
            offsets[name] = h5py.h5d.create(file.id, name.encode(), kind, space, plan).get_offset()
        if decorate is not None:
            decorate(file)
    return Outline(skeleton, offsets)


def write_collectively(
    path: Path,
    team: Team,
    datasets: Mapping[str, Distributed],
    make_outline: Callable[[], Outline],
    writer: str = "auto",
) -> None:
    """`make_outline` is called on rank 0."""
    temporary = partial_path(path)
    try:
        offsets = team.on_root(lambda: _lay_out(path, *make_outline()))
        try:
            # By its bare name: Open MPI crashes on a long path, and ROMIO misreads a colon.
            with contextlib.chdir(temporary.parent):
                if writer == "hdf5":
                    with _in_time(path, team, datasets):
                        _fill_by_hdf5(temporary.name, team, datasets)
                else:
                    _fill_by_mpi_io(temporary.name, team, datasets, offsets)
        except (OSError, RuntimeError, KeyError, ValueError) as error:  # h5py raises them all
            raise StorageError(
                f"Could not write {path}: {error}. Check the disk's space, and run `doctor` in "
                "this folder. Earlier checkpoints are intact."
            ) from error
        with team.together(), writing(path):
            sync(temporary)  # closing does not, and every node has a cache of its own
        with team.together():
            _verify(path, lambda file: _compare(file, datasets))
        team.on_root(lambda: _publish(temporary, path))
    except BaseException:
        with contextlib.suppress(StorageError), writing(path):
            temporary.unlink(missing_ok=True)
        raise


def _compare(file: h5py.File, datasets: Mapping[str, Distributed]) -> None:
    """Open MPI loses the errors of a collective write, so each rank reads its blocks back."""
    for name, item in datasets.items():
        dataset, bits = file[name], f"u{item.dtype.itemsize}"
        for rows, piece in pieces(item.block):
            written = item.values[rows].astype(item.dtype, copy=False)
            if not np.array_equal(dataset[piece].view(bits), written.view(bits)):
                raise ValueError(f"{name} differs")
    file.visit(lambda name: None)  # HDF5 checks each object's own checksum


def _verify(path: Path, check: Callable[[h5py.File], None]) -> None:
    try:
        read_patiently(partial_path(path), check)
    except (DamagedFileError, UnreadableFileError) as error:
        raise StorageError(
            f"{path} did not read back on {socket.gethostname()} as it was written "
            f"({error.cause}), and was not kept. Check the disk's space, and run `doctor` in this "
            "folder. Earlier checkpoints are intact."
        ) from error


def _lay_out(path: Path, skeleton: Skeleton, offsets: dict[str, int]) -> dict[str, int]:
    temporary = partial_path(path)
    with writing(temporary):
        path.parent.mkdir(exist_ok=True)
        temporary.unlink(missing_ok=True)
        skeleton.save(temporary)

    def compare_bytes(_: h5py.File) -> None:
        """HDF5's own checksums leave out the coordinates, the time and the views' heap."""
        if not skeleton.is_saved_at(temporary):
            raise ValueError("its layout differs")

    _verify(path, compare_bytes)
    return offsets


def _pieces(item: Distributed, team: Team) -> Iterator[tuple[slice, NDArray]]:
    """As many on every rank, so the last may be empty."""
    own: Sequence[slice] = list(row_chunks(item.values.shape, PIECE_POINTS))
    for index in range(team.comm.allreduce(len(own), MPI.MAX)):
        rows = own[index] if index < len(own) else slice(0, 0)
        yield rows, np.ascontiguousarray(item.values[rows], item.dtype)


def _fill_by_hdf5(path: str, team: Team, datasets: Mapping[str, Distributed]) -> None:
    # No `with`: closing is collective, and would block a rank that is failing alone.
    file = h5py.File(path, "r+", driver="mpio", comm=team.comm)
    transfer = h5py.h5p.create(h5py.h5p.DATASET_XFER)
    transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
    for name, item in datasets.items():
        dataset = file[name].id
        for rows, values in _pieces(item, team):
            in_file, in_memory = dataset.get_space(), h5py.h5s.create_simple(values.shape)
            if values.size:
                corner = (item.block[0].start + rows.start, *(s.start for s in item.block[1:]))
                in_file.select_hyperslab(corner, values.shape)
            else:
                in_file.select_none()
                in_memory.select_none()
            dataset.write(in_memory, in_file, values, dxpl=transfer)
    file.close()


def _in_time(
    path: Path, team: Team, datasets: Mapping[str, Distributed]
) -> contextlib.AbstractContextManager[None]:
    """HDF5 rewrites a file's header as it closes it. If that fails, its ranks deadlock."""
    size = sum(math.prod(item.shape) * item.dtype.itemsize for item in datasets.values())
    seconds = HDF5_SECONDS + size / SLOWEST_BYTES_A_SECOND
    stuck = StorageError(
        f"HDF5 did not finish {path} within {seconds:.0f} s, as happens when a write fails. Check "
        'the space on the disk, and restart with parallel.writer = "auto". Earlier checkpoints are '
        "intact."
    )
    return team.deadline(seconds, stuck)


def _fill_by_mpi_io(
    path: str, team: Team, datasets: Mapping[str, Distributed], offsets: Mapping[str, int]
) -> None:
    file = MPI.File.Open(team.comm, path, MPI.MODE_WRONLY)
    for name, item in datasets.items():
        number = from_numpy_dtype(item.dtype)
        for rows, values in _pieces(item, team):
            corner = [item.block[0].start + rows.start, *(part.start for part in item.block[1:])]
            shape = values.shape
            if not values.size:  # any view serves, but an empty one is not allowed
                corner, shape = [0] * len(shape), item.shape
            view = number.Create_subarray(item.shape, shape, corner).Commit()
            file.Set_view(offsets[name], number, view)
            file.Write_all([values, number])
            view.Free()
        number.Free()
    file.Close()


def _publish(temporary: Path, path: Path) -> None:
    with writing(path):
        temporary.replace(path)
    with contextlib.suppress(OSError):  # not every file system can sync a folder
        sync(path.parent)
