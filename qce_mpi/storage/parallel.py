"""One HDF5 file, written by all ranks at once, that appears only when it is whole.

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
from qce_mpi.storage.striping import create_striped, striping_hints
from qce_mpi.storage.text import forget_cached_pages, partial_path, sync, writing
from qce_mpi.storage.writers import WRITERS, Place

# The 1.8 format has checksums on its metadata, and every viewer reads it.
HDF5_FORMATS = ("v108", "v110")
_SLOWEST_BYTES_A_SECOND = 1e7  # below which a write counts as stuck


class WriteOptions(NamedTuple):
    """The job's keys of these names."""

    writer: str = "auto"
    stripes: int | None = None


class _Written(NamedTuple):
    name: str
    piece: Block
    checksum: int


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
    options: WriteOptions,
) -> None:
    """`make_outline` is called on rank 0."""
    temporary = partial_path(path)
    size = sum(item.bytes for item in datasets.values())
    seconds = WRITERS[options.writer].patience_seconds + size / _SLOWEST_BYTES_A_SECOND
    stuck = StorageError(
        f"{path} was not written within {seconds:.0f} s. Check the file system and its space, and "
        "restart, perhaps with another parallel.writer. Earlier checkpoints are intact."
    )
    hints = striping_hints(size, options.stripes)
    try:
        with team.deadline(seconds, stuck):
            offsets = team.on_root(lambda: _lay_out(path, make_outline(), hints))
            places = {name: Place(offsets[name], item.shape) for name, item in datasets.items()}
            written = _fill(path, team, datasets, places, options.writer)
            with team.together(), writing(path):
                if written:
                    sync(temporary)  # closing does not, and every node has a cache of its own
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
    places: Mapping[str, Place],
    writer_name: str,
) -> list[_Written]:
    written, failure = [], DeferredFailure()
    # By its bare name: Open MPI crashes on a long path, and ROMIO misreads a colon.
    with team.together(), _blaming_the_disk(path), contextlib.chdir(path.parent):
        writer = WRITERS[writer_name](partial_path(path).name, team, places)
    # No `with`: closing may be collective, and would block a rank that is failing alone.
    for name, item in datasets.items():
        for piece, values in gather_pieces(item):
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
    except (OSError, RuntimeError, KeyError, ValueError) as error:  # h5py raises them all
        raise StorageError(
            f"Could not write {path} on {socket.gethostname()}: {error}. Check the disk's space, "
            "and run `doctor` in this folder. Earlier checkpoints are intact."
        ) from error


def _compare(file: h5py.File, written: list[_Written], with_metadata: bool) -> None:
    """A write may be lost without any error, so each rank reads its pieces back."""
    for name, piece, checksum in written:
        if zlib.crc32(file[name][piece].data) != checksum:
            raise ValueError(f"{name} differs")
    if with_metadata:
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


def _lay_out(path: Path, layout: Outline, hints: dict[str, str]) -> dict[str, int]:
    temporary, skeleton = partial_path(path), layout.skeleton
    with writing(temporary):
        path.parent.mkdir(exist_ok=True)
        temporary.unlink(missing_ok=True)
        create_striped(temporary, hints)
        skeleton.save(temporary)

    def compare_bytes(_: h5py.File) -> None:
        """HDF5's own checksums leave out the coordinates, the time and the views' heap."""
        if not skeleton.is_saved_at(temporary):
            raise ValueError("its layout differs")

    _verify(path, compare_bytes)
    forget_cached_pages(temporary)
    return layout.offsets


def _publish(temporary: Path, path: Path) -> None:
    with writing(path):
        temporary.replace(path)
    with contextlib.suppress(OSError):  # not every file system can sync a folder
        sync(path.parent)
