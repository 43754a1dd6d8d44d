"""Fixed-point iterations for X = T(X). They know nothing of the equation but its residual."""

from types import SimpleNamespace
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from qce_mpi.spectral.grid import Array
from qce_mpi.stepping.mode_kernels import BLOCK


class Solver(Protocol):
    def restart(self) -> None:
        """Forget earlier iterations."""

    def destination(self) -> tuple[NDArray, int, int]:
        """Where the next residual goes: an array, a slot of it, and the slots in use."""

    def improve(self, x: Array, products: Array) -> None:
        """Update x in place, given the new residual's products with the slots in use."""

    def retreat(self, x: Array) -> bool:
        """Halve what is left of the last update, if it is known."""


class Mann:
    """X <- (1 - omega) X + omega T(X)."""

    def __init__(self, kernels: SimpleNamespace, size: int, omega: float) -> None:
        self._kernels, self._omega = kernels, omega
        self._residual = np.zeros(size)

    def restart(self) -> None:
        pass

    def destination(self) -> tuple[NDArray, int, int]:
        return self._residual, 0, 0

    def improve(self, x: Array, products: Array) -> None:
        self._kernels.move(x.size, x, self._residual, self._omega)

    def retreat(self, x: Array) -> bool:
        return False


class Anderson:
    """X <- the combination of the last depth + 1 values of T whose residuals cancel best."""

    def __init__(self, kernels: SimpleNamespace, size: int, depth: int, unit: float) -> None:
        self._kernels, self._depth, self._unit = kernels, depth, unit
        self._residuals = np.zeros((depth + 1, size), np.float32)
        self._advances = np.zeros((depth, size), np.float32)
        self._gram = np.zeros((depth + 1, depth + 1))
        self._system, self._weights = np.zeros((depth + 1, depth + 2)), np.zeros(depth)
        self._scratch = np.zeros(BLOCK)
        self.restart()

    def restart(self) -> None:
        self._count = 0
        self._kept = 1.0  # the share of the last update that has not been taken back

    def destination(self) -> tuple[NDArray, int, int]:
        slots = self._depth + 1
        return self._residuals, self._count % slots, min(self._count + 1, slots)

    def improve(self, x: Array, products: Array) -> None:
        depth = self._depth
        _, slot, slots = self.destination()
        if self._kept < 1:  # the history no longer leads to x
            self._residuals[0] = self._residuals[slot]
            products, slot, slots = products[slot : slot + 1], 0, 1
            self.restart()
        count = self._count
        self._kernels.mixture(self._gram, products, depth, count, self._system, self._weights)
        self._kernels.mix(
            *(x.size, x, self._residuals, slot, self._advances),
            *((count - 1) % depth if count else -1, count % depth),
            *(self._weights, slots - 1, self._unit, self._scratch),
        )
        self._count += 1

    def retreat(self, x: Array) -> bool:
        if self._count == 0:
            return False
        last = self._count - 1
        residual = self._residuals[last % (self._depth + 1)]
        self._kept /= 2
        correction = self._advances[last % self._depth]
        self._kernels.retreat(x.size, x, residual, correction, self._kept * self._unit)
        return True
