"""This module reads TIFF pictures and stacks, a page at a time."""

import logging
import math
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qce_mpi.errors import InputError
from qce_mpi.storage.pictures import Shades, grey_of

_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, _YCBCR = 0, 1, 2, 3, 6
_LARGEST_PAGE = 2**30  # pixels
_STRIDES = {1: (1, 1), 2: (1, -1), 3: (-1, -1), 4: (-1, 1)}  # (row, column) for each orientation


class _RaisingHandler(logging.Handler):
    """This raises the errors that tifffile only logs, as when a file is cut short."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.ERROR:
            raise ValueError(f"it is damaged ({record.getMessage().rpartition('> ')[2]})")


class Tiff:
    """This presents a TIFF file as an array shaped (page, row, column).

    With `as_stored`, a picture with a palette gives its indices instead of its colours.
    """

    def __init__(self, path: Path, as_stored: bool, stack: ExitStack) -> None:
        import tifffile  # slow to import

        log = logging.getLogger("tifffile")
        handler = _RaisingHandler()
        log.addHandler(handler)
        stack.callback(log.removeHandler, handler)
        self._path = path
        self._file = stack.enter_context(tifffile.TiffFile(path))
        self._pages: list[Any] = [page for page in self._file.pages if not page.aspage().is_reduced]
        if not self._pages:
            raise ValueError("it has no page")
        first = self._first = self._pages[0].aspage()
        self._check_pages(path, first)
        self._has_palette = first.photometric == _PALETTE and not as_stored
        self._orientation = int(first.tags.valueof("Orientation", 1))
        # ImageJ describes only the first page of a stack past 4 GiB. The others follow it.
        described = (self._file.imagej_metadata or {}).get("images", 1)
        self._is_contiguous = len(self._pages) == 1 < described
        plane = (first.imagelength, first.imagewidth)[:: -1 if self._orientation > 4 else 1]
        depth = described if self._is_contiguous else len(self._pages) * first.imagedepth
        self.shape = (depth, *plane)
        self.dtype = first.dtype

    def _check_pages(self, path: Path, first: Any) -> None:
        if first.dtype is None or math.prod(first.shaped) > _LARGEST_PAGE:
            raise InputError(f"{path} has too large a page, or an odd type. Convert it to .npy.")
        if first.photometric not in (_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, _YCBCR):
            raise InputError(f"{path} is in colour. Convert it to greyscale first.")
        kinds = {
            (p.shaped, p.dtype, p.photometric) for p in (page.aspage() for page in self._pages)
        }
        if len(kinds) > 1:
            raise InputError(f"The pages of {path} differ in size or type. Make them alike.")
        if (self._file.imagej_metadata or {}).get("channels", 1) > 1:
            raise InputError(f"{path} has several channels. Split them, and keep one.")

    @property
    def shades(self) -> Shades:
        bits = self._first.bitspersample
        if self._has_palette:
            return 0, 255
        if self.dtype.kind == "f":
            ends = (0, 1)
        elif bits > 16:  # Pillow stores 16-bit values in a wider type.
            ends = (0, 65535)
        else:
            lowest = -(2 ** (bits - 1)) if self.dtype.kind == "i" else 0
            ends = (lowest, lowest + 2**bits - 1)
        return ends[::-1] if self._first.photometric == _WHITE_IS_ZERO else ends

    def __getitem__(self, index: tuple[slice, slice, slice]) -> NDArray:
        pages = range(self.shape[0])[index[0]]
        return np.array([self._upright(self._plane(page))[index[1:]].copy() for page in pages])

    def _plane(self, number: int) -> NDArray:
        first = self._first
        if self._is_contiguous:
            self._file.filehandle.seek(first.dataoffsets[0] + number * first.nbytes)
            values = self._file.filehandle.read_array(
                self._file.byteorder + self.dtype.char, first.size
            )
        else:
            try:
                values = self._pages[number // first.imagedepth].asarray(maxworkers=1)
            except RuntimeError as error:  # A codec has failed.
                raise ValueError(error) from error
        planar, _, rows, columns, packed = first.shaped
        samples = values.reshape(first.shaped)[:, number % first.imagedepth]
        samples = np.moveaxis(samples, 0, -1).reshape(rows, columns, planar * packed)
        if self._has_palette:
            return grey_of(self._path, first.colormap.T[samples[..., 0].astype(np.intp)] >> 8)
        if first.photometric in (_RGB, _YCBCR):
            return grey_of(self._path, samples[..., :3])
        if samples.shape[-1] > 2:  # A second channel is only transparency.
            raise InputError(f"{self._path} has several channels. Split them, and keep one.")
        return np.asarray(samples[..., 0])

    def _upright(self, plane: NDArray) -> NDArray:
        rows, columns = _STRIDES.get((self._orientation - 1) % 4 + 1, (1, 1))
        return (plane.T if self._orientation > 4 else plane)[::rows, ::columns]
