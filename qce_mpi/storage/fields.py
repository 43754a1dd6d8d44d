"""Fields in other people's files, told apart by their first bytes and read block by block."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from qce_mpi.errors import InputError
from qce_mpi.spectral.grid import Array, Block
from qce_mpi.storage.delimited import DelimitedText

_PICTURES = (b"\x89PNG", b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_HDF5 = b"\x89HDF\r\n\x1a\n"
_REFUSED = {
    b"PK\3\4": "a zip archive, such as .npz or .xlsx",
    b"\x80": "pickled data, which could run code and is never loaded",
    b"\xff\xd8\xff": "a JPEG picture",
    b"\x1f\x8b": "compressed with gzip",
}


class FieldFile:
    """Axes of length one are dropped, so that a single column is a 1D field."""

    def __init__(self, path: Path, array: Any, transpose: bool) -> None:
        self.path, self._array, self._transpose = path, array, transpose
        self._axes = [axis for axis, n in enumerate(array.shape) if n != 1]
        shape = tuple(array.shape[axis] for axis in self._axes)
        self.shape = shape[::-1] if transpose else shape

    def read(self, block: Block) -> Array:
        """A NaN is an error that says where it is."""
        index = [slice(0, 1)] * len(self._array.shape)
        for axis, part in zip(self._axes, block[:: -1 if self._transpose else 1], strict=True):
            index[axis] = part
        values = np.asarray(self._array[tuple(index)], dtype=np.float64)
        values = values.reshape([values.shape[axis] for axis in self._axes])
        values = values.T if self._transpose else values
        if not np.isfinite(values).all():
            place = np.unravel_index(np.argmin(np.isfinite(values)), values.shape)
            where = [int(s.start + i * (s.step or 1)) for s, i in zip(block, place, strict=True)]
            kind = "NaN" if np.isnan(values[place]) else "an infinity"
            raise InputError(f"{self.path} holds {kind} at index {where}. Replace it by a number.")
        return values


@contextmanager
def open_field(
    path: Path,
    dataset: str | None = None,
    value_range: Sequence[float] | None = None,
    transpose: bool = False,
) -> Iterator[FieldFile]:
    try:
        with ExitStack() as stack:
            yield FieldFile(path, _open_array(path, dataset, value_range, stack), transpose)
    except (OSError, ValueError, EOFError, SyntaxError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read: {cause}. Check the path and the file.") from error


def _open_array(
    path: Path, dataset: str | None, value_range: Sequence[float] | None, stack: ExitStack
) -> Any:
    with path.open("rb") as file:
        start = file.read(256)
    if start.startswith(_PICTURES):
        from qce_mpi.storage.pictures import Picture  # Pillow is slow to import

        return stack.enter_context(Picture(path, value_range))
    if value_range is not None:
        raise InputError(f"initial.range is for PNG and TIFF, and {path} is neither. Remove it.")
    for magic, what in _REFUSED.items():
        if start.startswith(magic):
            raise InputError(f"{path} is {what}. Save the field as .npy, HDF5, text, PNG or TIFF.")
    if start.startswith(b"\x93NUMPY"):
        if b"|O'" in start:
            raise InputError(f"{path} is {_REFUSED[bytes([0x80])]}. Save it as an array of floats.")
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    elif _is_hdf5(path):
        array = _dataset(stack.enter_context(_hdf5(path)), dataset)
    else:
        return DelimitedText(path)
    if array.dtype.kind not in "fiub" or not array.shape:
        raise InputError(
            f"{path} holds {array.dtype} of shape {array.shape}. Save an array of real numbers."
        )
    return array


def _is_hdf5(path: Path) -> bool:
    """The signature may follow a block of the user's, whose size is a power of two."""
    with path.open("rb") as file:
        for offset in (0, *(2**power for power in range(9, 24))):
            file.seek(offset)
            if file.read(len(_HDF5)) == _HDF5:
                return True
    return False


def _hdf5(path: Path) -> h5py.File:
    """By its name, so that its links to other files work."""
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if "locking flag" not in str(error):
            raise
    return h5py.File(path, "r")  # as this process has it open already


def _dataset(file: h5py.File, name: str | None) -> h5py.Dataset:
    if isinstance(found := file.get(name or "u"), h5py.Dataset):
        return found
    names: list[str] = []
    file.visititems(lambda key, item: names.append(key) if isinstance(item, h5py.Dataset) else None)
    if name is None and len(names) == 1:
        return file[names[0]]
    raise InputError(
        f"{file.filename} has no dataset {name or 'u'!r}. Set initial.dataset to one of: "
        f"{', '.join(names[:20]) or '(it has none)'}."
    )
