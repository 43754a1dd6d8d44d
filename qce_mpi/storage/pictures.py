"""Greyscale PNG and TIFF pictures as fields."""

from collections.abc import Sequence
from pathlib import Path
from typing import Self

import numpy as np
from PIL import Image

from qce_mpi.errors import InputError
from qce_mpi.spectral.grid import Array


class Picture:
    """Shaped (page, row, column). Black and white map onto the ends of the range.

    A picture cannot be decoded in parts, so each rank holds one page while it takes its block.
    """

    def __init__(self, path: Path, value_range: Sequence[float] | None) -> None:
        self._path, self._range = path, value_range
        try:
            self._image = Image.open(path)
        except Image.DecompressionBombError as error:
            raise InputError(f"{path} is too large a picture. Convert it to .npy.") from error
        self.shape = (getattr(self._image, "n_frames", 1), self._image.height, self._image.width)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._image.close()

    def __getitem__(self, index: tuple[slice, slice, slice]) -> Array:
        return np.array([self._page(page, index[1:]) for page in range(self.shape[0])[index[0]]])

    def _page(self, page: int, index: tuple[slice, ...]) -> Array:
        image = self._image
        image.seek(page)
        if image.mode == "F" and self._range is None:
            return np.asarray(image)[index].astype(np.float64)
        if image.mode == "F" or image.mode.startswith("I"):
            white = 1 if image.mode == "F" else 65535
            grey = np.asarray(image)[index] / np.float64(white)
        else:
            colours = np.asarray(image.convert("RGB"))[index]
            if np.ptp(colours, axis=-1).any():
                raise InputError(f"{self._path} is in colour. Convert it to greyscale first.")
            grey = colours[..., 0] / 255.0
        if grey.min() < 0 or grey.max() > 1:
            raise InputError(f"{self._path} has no plain black and white. Convert it to .npy.")
        low, high = self._range or (-1.0, 1.0)
        values: Array = low + (high - low) * grey
        return values
