"""Allocates the buffers that the parts of the stepper declare, each for its lifetime.

Both precisions use the same memory, so a run in single precision touches only a part of it. With
QCE_MPI_POISON=1 in the environment, a buffer whose lifetime has ended is filled with NaN. Whatever
reads it too late then fails at once.
"""

import itertools
import os
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from qce_mpi.parallel.buffers import DOUBLE, SINGLE, Buffers, Lifetime, Pool, pool_bytes

# The lifetimes of a group never overlap, so they share one pool.
_GROUPS = ((Lifetime.RUN,), (Lifetime.STEP,), (Lifetime.ATTEMPT, Lifetime.OUTPUT))


def _living(buffers: Buffers, lifetime: Lifetime) -> Buffers:
    return {name: buffer for name, buffer in buffers.items() if buffer.lifetime is lifetime}


def pool_sizes(buffers: Buffers) -> list[int]:
    return [pool_bytes(*(_living(buffers, lifetime) for lifetime in group)) for group in _GROUPS]


class Workspace:
    """`declare` returns all buffers for a step in a given precision."""

    def __init__(self, declare: Callable[[np.dtype], Buffers]) -> None:
        self._buffers = {precision: declare(precision) for precision in (SINGLE, DOUBLE)}
        self._poisons = os.environ.get("QCE_MPI_POISON") == "1"
        self.arrays: dict[np.dtype, dict[str, NDArray]] = {SINGLE: {}, DOUBLE: {}}
        for group, size in zip(_GROUPS, pool_sizes(self._buffers[DOUBLE]), strict=True):
            pool = Pool(size)
            for precision, lifetime in itertools.product(self.arrays, group):
                self.arrays[precision] |= pool.arrays(_living(self._buffers[precision], lifetime))

    def end(self, *lifetimes: Lifetime) -> None:
        """Note that the buffers of these lifetimes hold nothing any more."""
        for name, buffer in self._buffers[DOUBLE].items() if self._poisons else ():
            if buffer.lifetime in lifetimes:
                self.discard(self.arrays[DOUBLE][name])

    def discard(self, array: NDArray) -> None:
        if self._poisons:
            array.view(np.uint8).fill(0xFF)  # These bits are NaN in every floating-point type.
