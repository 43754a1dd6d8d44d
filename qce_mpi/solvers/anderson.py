"""Anderson mixing: X becomes the combination of the last values of T whose residuals cancel best.

With r for the residual and dT for the differences between successive values of T, that is

    X <- X + r - sum of weight * dT.

Both histories are rings of `depth` vectors. The newest dT holds only the last correction, until the
next residual completes it.
"""

import functools
import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from qce_mpi.kernels.element import rounded
from qce_mpi.kernels.values import Value, total
from qce_mpi.parallel.buffers import BFLOAT16, Buffer, Buffers
from qce_mpi.solvers.solver import (
    InnerProducts,
    Iterate,
    Solver,
    SolverSettings,
    Update,
    halve,
    history_like,
)

_MOST_BY_HAND = 7  # Up to so many equations, calling NumPy costs more than solving them in Python.


class Anderson(Solver):
    @staticmethod
    def buffers(settings: SolverSettings, x: Buffer) -> Buffers:
        # In this order a short solve touches only the start of the memory.
        slots = itertools.product(range(settings.depth), ("residual", "difference"))
        return {f"{kind} {slot}": history_like(x) for slot, kind in slots}

    def __init__(self, settings: SolverSettings, buffers: Mapping[str, NDArray]) -> None:
        depth = self._depth = self.most_inner_products = settings.depth
        self._residuals = [buffers[f"residual {slot}"] for slot in range(depth)]
        self._differences = [buffers[f"difference {slot}"] for slot in range(depth)]
        dtype = self._residuals[0].dtype
        self._ridge = 1e-6 if dtype == BFLOAT16 else 1e-7  # This covers the products' errors.
        self._weights, self._undone_share = np.zeros(depth), np.zeros(1)
        # These are due after so many updates. Once the ring is full, only its position matters.
        counts = range(2 + 2 * depth)
        self._mixings = [functools.partial(self._mix, count) for count in counts]
        self._undoings = [functools.partial(self._undo, count) for count in counts]
        histories = ([self._residuals[slot] for slot in self._slots(count)] for count in counts)
        self._products = [InnerProducts(h, dtype, settings.weighs_by_diagonal) for h in histories]

    def restart(self) -> None:
        self._count = self._last_count = 0
        self._undone_share[0] = 1.0  # Each backtrack halves it, and undoes so much of the update.
        self._gram: list[list[float]] = []  # It has the residuals' products, from the oldest on.
        self.inner_products = self._products[0]

    def _slots(self, count: int) -> list[int]:
        """Return the slots that are in use after so many updates, from the oldest on."""
        return [number % self._depth for number in range(max(count - self._depth, 0), count)]

    def next_update(self, square: float, products: Sequence[float]) -> Update:
        if self._undone_share[0] < 1:  # The history no longer leads to X.
            self.restart()
            products = []
        gram = [[*row, product] for row, product in zip(self._gram, products, strict=True)]
        gram.append([*products, square])
        self._gram = [row[-self._depth :] for row in gram[-self._depth :]]
        if products:
            self._weights[: len(products)] = _weights(gram, self._ridge)
        self._last_count = self._count
        self._count += 1 if self._count + 1 < len(self._mixings) else 1 - self._depth
        self.inner_products = self._products[self._count]
        return self._mixings[self._last_count]

    def backtrack(self) -> Update:
        if self._count == 0:
            return halve
        self._undone_share /= 2
        return self._undoings[self._last_count]

    def _mix(self, count: int, iterate: Iterate) -> Value:
        residual, slots, next_slot = iterate.residual, self._slots(count), count % self._depth
        iterate.write(self._residuals[next_slot], residual)
        if count == 0:  # There is no correction yet, and no time is spent on storing a zero.
            return iterate.x + residual
        differences = [iterate.read(self._differences[slot]) for slot in slots if count > 1]
        newest = differences.pop() + residual if differences else residual
        differences.append(rounded(newest, self._residuals[0].dtype))
        iterate.write(self._differences[slots[-1]], differences[-1])
        weights = (iterate.code.setting(self._weights[age:]) for age in range(len(differences)))
        correction = -total([w * d for w, d in zip(weights, differences, strict=True)])
        iterate.write(self._differences[next_slot], correction)
        return iterate.x + (correction + residual)

    def _undo(self, count: int, iterate: Iterate) -> Value:
        update = iterate.read(self._residuals[count % self._depth])
        if count > 0:
            update += iterate.read(self._differences[count % self._depth])
        return iterate.x - iterate.code.setting(self._undone_share) * update


def _weights(gram: list[list[float]], ridge: float) -> list[float]:
    """Return the weights of the dT, from the combination of the residuals that is smallest."""
    rows = [[*row] for row in gram]
    for index, row in enumerate(rows):
        row[index] = row[index] * (1 + ridge) + 1e-300
    try:
        *shares, whole = itertools.accumulate(_solve_for_ones(rows))
    except np.linalg.LinAlgError:  # Round-off has spoiled the products, so take the plain step.
        return [0.0] * (len(rows) - 1)
    # They are rounded, so that the last bits of the global sums do not steer.
    return [(share / whole * 65536 + 0.5) // 1 / 65536 for share in shares]


def _solve_for_ones(matrix: list[list[float]]) -> list[float]:
    """Solve A x = (1, ..., 1). A must be positive definite, and so needs no pivoting."""
    if len(matrix) > _MOST_BY_HAND:
        inverse = np.linalg.inv(np.linalg.cholesky(matrix))
        return list((inverse.sum(axis=1) @ inverse).tolist())
    rows = [[*row, 1.0] for row in matrix]
    for index, pivot in enumerate(rows):
        if not pivot[index] > 0:
            raise np.linalg.LinAlgError
        for row in rows:
            if row is not pivot:
                factor = row[index] / pivot[index]
                row[:] = [entry - factor * other for entry, other in zip(row, pivot, strict=True)]
    return [row[-1] / row[index] for index, row in enumerate(rows)]
