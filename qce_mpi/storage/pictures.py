"""This module reads greyscale PNG, JPEG and BMP pictures, and has the parts that TIFF shares."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from qce_mpi.errors import InputError

_JPEG_TINT = 8  # JPEG's compression may tint grey by this much, out of 255.

Shades = tuple[float, float]  # the stored values of black and of white


def grey_of(path: Path, colours: NDArray, tint: int = 0) -> NDArray:
    """Return the grey levels of `colours`, whose last axis holds red, green and blue.

    The picture is refused if a pixel's channels differ by more than `tint`.
    """
    if np.ptp(colours, axis=-1).max() > tint:
        raise InputError(f"{path} is in colour. Convert it to greyscale first.")
    return colours[..., 1]


def read_picture(path: Path, as_stored: bool) -> tuple[NDArray, Shades]:
    """Return the pixels, shaped (frame, row, column), and the values of black and white.

    With `as_stored`, a picture with a palette gives its indices instead of its colours.
    """
    from PIL import Image, ImageOps, ImageSequence  # slow to import

    def pixels(frame: Image.Image) -> NDArray:
        if frame.mode.startswith("I") or (as_stored and frame.mode in ("P", "1")):
            return np.asarray(frame).astype(np.uint16)
        if image.format == "JPEG":  # A camera may have stored it on its side.
            return grey_of(
                path, np.asarray(ImageOps.exif_transpose(frame).convert("RGB")), _JPEG_TINT
            )
        return grey_of(path, np.asarray(frame.convert("RGB")))

    try:
        with Image.open(path) as image:
            white = 65535 if image.mode.startswith("I") else 255
            return np.array(list(map(pixels, ImageSequence.Iterator(image)))), (0, white)
    except Image.DecompressionBombError as error:
        raise InputError(f"{path} is too large a picture. Convert it to .npy or TIFF.") from error
