"""Serial transforms along one axis, by ducc0, which makes no timed plans and so repeats exactly."""

import numpy as np
from ducc0 import fft
from numpy.typing import NDArray

from qce_mpi.spectral.grid import Grid

_DIVIDE_BY_SIZE = 2


class Stage:
    """One axis's transform. Only the halved axis needs a target other than its source.

    On a walled axis a derivative is a sine series, selected by `odd`. Its modes are stored at
    the index of the cosine with the same wavenumber.
    """

    def __init__(self, grid: Grid, axis: int) -> None:
        self.axis = axis
        self.halves = axis == grid.halved_axis
        self._axes = (axis,)
        self._size = grid.shape[axis]
        self._periodic = grid.periodic[axis]

    def forward(self, source: NDArray, target: NDArray, odd: bool = False) -> None:
        if self.halves:
            fft.r2c(source, self._axes, True, _DIVIDE_BY_SIZE, target)
        elif self._periodic:
            fft.c2c(source, self._axes, True, _DIVIDE_BY_SIZE, target)
        elif odd:
            fft.dst(_as_real(source), 2, self._axes, _DIVIDE_BY_SIZE, _as_real(target))
            self._shift(target, target, 1)
        else:
            fft.dct(_as_real(source), 2, self._axes, _DIVIDE_BY_SIZE, _as_real(target))

    def backward(self, source: NDArray, target: NDArray, odd: bool = False) -> None:
        if self.halves:
            fft.c2r(source, self._axes, self._size, False, 0, target)
        elif self._periodic:
            fft.c2c(source, self._axes, False, 0, target)
        elif odd:
            self._shift(source, target, -1)
            fft.dst(_as_real(target), 3, self._axes, 0, _as_real(target))
        else:
            fft.dct(_as_real(source), 3, self._axes, 0, _as_real(target))

    def _shift(self, source: NDArray, target: NDArray, by: int) -> None:
        """Between sines 1..n and 0..n-1: sine 0 vanishes, and no cosine has sine n as its slope."""
        source, target = source.swapaxes(0, self.axis), target.swapaxes(0, self.axis)
        # NumPy copies an overlapping source first, so go through it in narrow strips.
        width = max(1, 2**14 * source.shape[-1] // source.size)
        strips = range(0, source.shape[-1], width) if source.ndim > 1 else [None]
        for start in strips:
            strip = ... if start is None else (..., slice(start, start + width))
            if by > 0:
                target[1:][strip] = source[:-1][strip]
            else:
                target[:-1][strip] = source[1:][strip]
        target[0 if by > 0 else -1] = 0


def _as_real(array: NDArray) -> NDArray:
    return array[..., None].view(np.float64) if array.dtype.kind == "c" else array
