"""All ranks write one HDF5 file at once, and it appears only when it is complete.

Rank 0 lays the file out and reserves its space. The ranks then fill its contiguous datasets, and
read every number back before the file gets its name.
"""

import contextlib
import socket
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from qce_mpi.errors import StorageError
from qce_mpi.parallel.team import Team
from qce_mpi.spectral.grid import Block
from qce_mpi.storage.aggregation import DeferredFailure, Distributed, gather_pieces
from qce_mpi.storage.hdf5 import DamagedFileError, UnreadableFileError, read_patiently
from qce_mpi.storage.skeleton import Skeleton
from qce_mpi.storage.striping import create_striped
from qce_mpi.storage.text import forget_cached_pages, partial_path, sync, writing
from qce_mpi.storage.writers import WRITERS, Extent

# The 1.8 format has checksums on its metadata, and every viewer reads it.
HDF5_FORMATS = ("v108", "v110")
_SLOWEST_BYTES_A_SECOND = 1e7  # A slower write counts as stuck.


class WriteOptions(NamedTuple):
    """These options hold the job's keys of the same names."""

    writer: str = "auto"
    stripes: int | None = None


class _Written(NamedTuple):
    name: str
    piece: Block
    checksum: int


def has_parallel_hdf5() -> bool:
    return bool(h5py.get_config().mpi)


class Outline(NamedTuple):
    """This holds a file without its numbers, and says where each dataset lies in it."""

    skeleton: Skeleton
    extents: dict[str, Extent]


def outline(
    kinds: Mapping[str, tuple[tuple[int, ...], np.dtype]],
    attributes: Mapping[str, Any],
    decorate: Callable[[h5py.File], None] | None = None,
) -> Outline:
    """Lay a file out in memory.

    `kinds` gives each dataset's shape and type, and `decorate` may add to the open file.
    """
    skeleton = Skeleton()
    extents = {}
    with h5py.File(skeleton, "w", libver=HDF5_FORMATS) as file:
        file.attrs.update(attributes)
        for name, (shape, dtype) in kinds.items():
            plist = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            plist.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            plist.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            plist.set_obj_track_times(False)
            kind = h5py.h5t.py_create(dtype)
            space = h5py.h5s.create_simple(shape)
            offset = h5py.h5d.create(file.id, name.encode(), kind, space, plist).get_offset()
            extents[name] = Extent(offset, shape)
        if decorate is not None:
            decorate(file)
    return Outline(skeleton, extents)


def write_collectively(
    path: Path,
    team: Team,
    datasets: Mapping[str, Distributed],
    make_outline: Callable[[], Outline],
    options: WriteOptions,
) -> None:
    """Write the datasets to `path`. All ranks must call this, and rank 0 calls `make_outline`."""
    temporary = partial_path(path)
    size = sum(item.bytes for item in datasets.values())
    seconds = WRITERS[options.writer].patience_seconds + size / _SLOWEST_BYTES_A_SECOND
    stuck = StorageError(
        f"{path} was not written within {seconds:.0f} s. Check the file system and its space, and "
        "restart, perhaps with another parallel.writer. Earlier checkpoints are intact."
    )
    try:
        with team.deadline(seconds, stuck):
            extents = team.on_root(lambda: _lay_out(path, make_outline(), size, options.stripes))
            written = _fill(path, team, datasets, extents, options.writer)
            with team.together(), writing(path):
                if written:
                    sync(temporary)  # Closing does not sync, and every node has its own cache.
            with team.together():
                if written or team.is_root:
                    _verify(path, lambda file: _compare(file, written, team.is_root))
            team.on_root(lambda: _publish(temporary, path))
    except BaseException:
        with contextlib.suppress(StorageError), writing(path):
            temporary.unlink(missing_ok=True)
        raise


def _fill(
    path: Path,
    team: Team,
    datasets: Mapping[str, Distributed],
    extents: Mapping[str, Extent],
    writer_name: str,
) -> list[_Written]:
    """Write this rank's pieces into the partial file, and return their checksums.

    The file is opened by its bare name, since Open MPI crashes on a long path and ROMIO misreads a
    colon. No `with` closes it, since closing may be collective and would block a rank that fails
    alone.
    """
    written = []
    failure = DeferredFailure()
    with team.together(), _blaming_the_disk(path), contextlib.chdir(path.parent):
        writer = WRITERS[writer_name](partial_path(path).name, team, extents)
    for name, dataset in datasets.items():
        for piece, values in gather_pieces(dataset):
            failure.attempt(writer.write, name, piece, values)
            written.append(_Written(name, piece, zlib.crc32(values.data)))
    with team.together(), _blaming_the_disk(path):
        writer.close()
        failure.raise_now()
    return written


@contextlib.contextmanager
def _blaming_the_disk(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError, KeyError, ValueError) as error:  # h5py raises all of these.
        raise StorageError(
            f"Could not write {path} on {socket.gethostname()}: {error}. Check the disk's space, "
            "and run `doctor` in this folder. Earlier checkpoints are intact."
        ) from error


def _compare(file: h5py.File, written: list[_Written], with_metadata: bool) -> None:
    """Read this rank's pieces back and compare them, since a write may be lost without an error."""
    for name, piece, checksum in written:
        if zlib.crc32(file[name][piece].data) != checksum:
            raise ValueError(f"{name} differs")
    if with_metadata:
        file.visit(lambda name: None)  # HDF5 verifies the checksum of each object it visits.


def _verify(path: Path, check: Callable[[h5py.File], None]) -> None:
    try:
        read_patiently(partial_path(path), check)
    except (DamagedFileError, UnreadableFileError) as error:
        raise StorageError(
            f"{path} did not read back on {socket.gethostname()} as it was written "
            f"({error.cause}), and was not kept. Check the disk's space, and run `doctor` in this "
            "folder. Earlier checkpoints are intact."
        ) from error


def _lay_out(path: Path, layout: Outline, size: int, stripes: int | None) -> dict[str, Extent]:
    temporary = partial_path(path)
    with writing(temporary):
        path.parent.mkdir(exist_ok=True)
        temporary.unlink(missing_ok=True)
        create_striped(temporary, size, stripes)
        layout.skeleton.save(temporary)

    def compare_bytes(_: h5py.File) -> None:
        """Compare every byte, as HDF5's checksums omit the coordinates, time and views' heap."""
        if not layout.skeleton.is_saved_at(temporary):
            raise ValueError("its layout differs")

    _verify(path, compare_bytes)
    forget_cached_pages(temporary)
    return layout.extents


def _publish(temporary: Path, path: Path) -> None:
    with writing(path):
        temporary.replace(path)
    with contextlib.suppress(OSError):  # Not every file system can sync a folder.
        sync(path.parent)
