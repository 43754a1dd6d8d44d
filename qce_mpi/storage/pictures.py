"""Greyscale PNG, JPEG and BMP pictures, and what all pictures share."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qce_mpi.errors import InputError

_JPEG_TINT = 8  # of 255: what its compression makes of grey


class Shades(NamedTuple):
    """The stored values of black and of white."""

    black: float
    white: float


def grey_of(path: Path, colours: NDArray, tint: int = 0) -> NDArray:
    """`colours` has red, green and blue along its last axis."""
    if np.ptp(colours, axis=-1).max() > tint:
        raise InputError(f"{path} is in colour. Convert it to greyscale first.")
    return colours[..., 1]


def read_picture(path: Path, as_stored: bool) -> tuple[NDArray, Shades]:
    """Shaped (frame, row, column). With `as_stored`, a palette's indices count, not its colours."""
    from PIL import Image, ImageOps, ImageSequence  # slow to import

    def pixels(frame: Image.Image) -> NDArray:
        if frame.mode.startswith("I") or (as_stored and frame.mode in ("P", "1")):
            return np.asarray(frame).astype(np.uint16)
        if image.format == "JPEG":  # a camera's may lie on its side
            return grey_of(
                path, np.asarray(ImageOps.exif_transpose(frame).convert("RGB")), _JPEG_TINT
            )
        return grey_of(path, np.asarray(frame.convert("RGB")))

    try:
        with Image.open(path) as image:
            white = 65535 if image.mode.startswith("I") else 255
            return np.array(list(map(pixels, ImageSequence.Iterator(image)))), Shades(0, white)
    except Image.DecompressionBombError as error:
        raise InputError(f"{path} is too large a picture. Convert it to .npy or TIFF.") from error
