"""Lets a kernel read and write arrays of one shape, at the place that its loop has reached."""

import numpy as np
from numpy.typing import DTypeLike, NDArray

from qce_mpi.kernels.code import Code, Pointer
from qce_mpi.kernels.values import Value
from qce_mpi.parallel.buffers import BFLOAT16, SINGLE


class Element:
    """An element is one SIMD vector of neighbouring numbers, at the same offset in every array."""

    def __init__(self, code: Code, offset: Value) -> None:
        self.code, self._offset = code, offset
        self._pointers: dict[Pointer, Pointer] = {}

    def pointer(self, array: NDArray) -> Pointer:
        start = self.code.array(array)
        if start not in self._pointers:
            self._pointers[start] = (start + self._offset).streamed()
        return self._pointers[start]

    def read(self, array: NDArray, precision: DTypeLike | None = None) -> Value:
        return _widened(self.pointer(array).load()).to(precision or self.code.precision)

    def write(self, array: NDArray, value: Value) -> None:
        self.pointer(array).store(_narrowed(value, array.dtype))


def rounded(value: Value, dtype: np.dtype) -> Value:
    """Return what would be read back from an array of this type."""
    return _widened(_narrowed(value, dtype)).to(value.kind.dtype)


def _narrowed(value: Value, dtype: np.dtype) -> Value:
    if dtype != BFLOAT16:
        return value.to(dtype)
    return ((value.viewed_as(np.int32) + 2**15) >> 16).to(BFLOAT16)


def _widened(value: Value) -> Value:
    return (value.to(np.int32) << 16).viewed_as(SINGLE) if value.kind.dtype == BFLOAT16 else value
