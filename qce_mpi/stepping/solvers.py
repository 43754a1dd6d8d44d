"""Fixed-point iterations for X = T(X). They know nothing of the equation but its residual.

X is the step's change. A solver does no pass of its own over the spectrum: it hands the equation
small pieces of kernel, which run inside the equation's passes. It hands out the same few
objects again and again, so each is written and compiled once.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from qce_mpi.kernels.values import Value, select, total
from qce_mpi.parallel.buffers import BFLOAT16, SINGLE, Buffer, Buffers
from qce_mpi.stepping.modes import Mode
from qce_mpi.stepping.settings import Settings

_MOST_BY_HAND = 7  # unknowns, for which NumPy's way in costs more than the solve


class Iterate(NamedTuple):
    """The arrays that a move may read, both shaped (field, tile, row, column)."""

    change: NDArray  # X
    residual: NDArray  # T(X) - X


class Move(Protocol):
    def __call__(self, mode: Mode, unknown: int, iterate: Iterate, /) -> Value:
        """The next X of one field at one stage."""


@dataclass(frozen=True, eq=False)
class Witnesses:
    """The arrays whose products with the next residual a solver needs."""

    arrays: Sequence[NDArray]
    dtype: np.dtype  # that the residual is rounded to first, as if it were one of them
    weighs_by_diagonal: bool = False  # so that the stiff modes count, as in the energy identity


_NO_WITNESSES = Witnesses((), SINGLE)


class Solver(Protocol):
    def restart(self) -> None:
        """Forget earlier iterations."""

    def witnesses(self) -> Witnesses: ...

    def improve(self, square: float, products: Sequence[float]) -> Move:
        """Given the residual's products with itself and with the witnesses."""

    def anticipate(self, last_square: float, is_last: bool) -> Move | None:
        """In place of `improve`: the move after the coming residual, before its sums are known.

        It then runs in the pass that finds that residual. None if the solver needs those sums.
        """

    def retreat(self) -> Move:
        """From an X outside the energy's domain, half of the way back to one inside it."""


def halve(mode: Mode, field: int, iterate: Iterate) -> Value:
    """Towards the old state."""
    return 0.5 * mode.read(iterate.change[field])


def stay(mode: Mode, field: int, iterate: Iterate) -> Value:
    return mode.read(iterate.change[field])


class Mann:
    """X <- (1 - omega) X + omega T(X)."""

    def __init__(self, omega: float) -> None:
        self._omega = omega

    def restart(self) -> None:
        pass

    def witnesses(self) -> Witnesses:
        return _NO_WITNESSES

    def improve(self, square: float, products: Sequence[float]) -> Move:
        return self._relax

    def anticipate(self, last_square: float, is_last: bool) -> Move | None:
        return self._relax

    def retreat(self) -> Move:
        return halve

    def _relax(self, mode: Mode, field: int, iterate: Iterate) -> Value:
        step = mode.code.number(self._omega) * mode.read(iterate.residual[field])
        return mode.read(iterate.change[field]) + step


def _history_type(like: Buffer) -> np.dtype:
    """A history only steers, so it has half the bytes of X."""
    return BFLOAT16 if like.dtype == SINGLE else SINGLE


class Inertial:
    """Mann's iteration with Nesterov's inertia: x' = T(X), and X = x' + n / (n + 3) (x' - x).

    Slow modes converge in the square root of Mann's count. It keeps one vector, the momentum
    x' - x, and needs no sums. When the residual rises, the inertia starts again from n = 0. When it
    rises even without inertia, the shifts are too small, and the updates are damped.
    """

    @staticmethod
    def buffers(like: Buffer) -> Buffers:
        return {"momentum": Buffer(like.shape, _history_type(like))}

    def __init__(self, momentum: NDArray) -> None:
        self._momentum = momentum
        self._damping, self._inertia, self._next_inertia = np.zeros((3, 1))
        self.restart()

    def restart(self) -> None:
        self._count, self._square = 0, math.inf
        self._damping[0], self._next_inertia[0] = 1.0, 0.0

    def witnesses(self) -> Witnesses:
        return _NO_WITNESSES

    def improve(self, square: float, products: Sequence[float]) -> Move:
        if square > self._square:
            if self._count <= 2:
                self._damping[0] *= 0.7
            self._count, self._next_inertia[0] = 0, 0.0
        self._square, self._inertia[0] = square, self._next_inertia[0]
        self._count += 1
        self._next_inertia[0] = self._count / (self._count + 3)
        return self._advance

    def anticipate(self, last_square: float, is_last: bool) -> Move | None:
        move = self.improve(last_square, ())
        if is_last:
            self._next_inertia[0] = 0.0
        return move

    def retreat(self) -> Move:
        self._count, self._next_inertia[0] = 0, 0.0
        return halve

    def _advance(self, mode: Mode, field: int, iterate: Iterate) -> Value:
        code = mode.code
        update = code.setting(self._damping) * mode.read(iterate.residual[field])
        inertia = code.setting(self._inertia)
        # Before the first move, the momentum's memory holds anything.
        momentum = update + inertia * select(inertia > 0, mode.read(self._momentum[field]), 0)
        mode.write(self._momentum[field], momentum)
        step = update + code.setting(self._next_inertia) * momentum
        return mode.read(iterate.change[field]) + step


class Anderson:
    """X <- the combination of the last depth + 1 values of T whose residuals cancel best.

    That is X + residual - sum of weight * advance, where an advance is the difference between
    successive values of T. The newest holds the last correction until the next residual completes
    it.
    """

    @staticmethod
    def buffers(like: Buffer, depth: int) -> Buffers:
        # In this order a short solve touches only the start of the memory.
        slots = [(kind, slot) for slot in range(depth) for kind in ("residual", "advance")]
        return {f"{kind} {slot}": Buffer(like.shape, _history_type(like)) for kind, slot in slots}

    def __init__(self, arrays: dict[str, NDArray], settings: Settings, precision: np.dtype) -> None:
        depth = self._depth = settings.depth
        self._residuals = [arrays[f"residual {slot}"] for slot in range(depth)]
        self._advances = [arrays[f"advance {slot}"] for slot in range(depth)]
        self._ridge = 1e-6 if precision == SINGLE else 1e-7  # the error of the products
        self._weights, self._taken_back = np.zeros(depth), np.zeros(1)
        # What is due after so many updates. Once the ring is full, only its turn matters.
        counts, dtype = range(2 + 2 * depth), self._residuals[0].dtype
        self._mixes = [functools.partial(self._mix, count) for count in counts]
        self._retreats = [functools.partial(self._take_back, count) for count in counts]
        self._witnesses = [
            Witnesses(
                [self._residuals[slot] for slot in self._slots(count)],
                dtype,
                settings.weighs_by_diagonal,
            )
            for count in counts
        ]
        self.restart()

    def restart(self) -> None:
        self._count = self._last_count = 0  # of updates
        self._kept = 1.0  # the share of the last one that has not been taken back
        self._gram: list[list[float]] = []  # the stored residuals' products, from the oldest on

    def _slots(self, count: int) -> list[int]:
        """Those in use after so many updates, from the oldest on."""
        return [number % self._depth for number in range(max(count - self._depth, 0), count)]

    def witnesses(self) -> Witnesses:
        return self._witnesses[self._count]

    def improve(self, square: float, products: Sequence[float]) -> Move:
        if self._kept < 1:  # the history no longer leads to X
            self.restart()
            products = []
        gram = [[*row, product] for row, product in zip(self._gram, products, strict=True)]
        gram.append([*products, square])
        self._gram = [row[-self._depth :] for row in gram[-self._depth :]]
        if products:
            self._weights[: len(products)] = _weights(gram, self._ridge)
        self._last_count = self._count
        self._count += 1 if self._count + 1 < len(self._mixes) else 1 - self._depth
        return self._mixes[self._last_count]

    def anticipate(self, last_square: float, is_last: bool) -> Move | None:
        return None

    def retreat(self) -> Move:
        if self._count == 0:
            return halve
        self._kept /= 2
        self._taken_back[0] = self._kept
        return self._retreats[self._last_count]

    def _mix(self, count: int, mode: Mode, field: int, iterate: Iterate) -> Value:
        code, slots, history = mode.code, self._slots(count), self._residuals[0].dtype
        latest, change = mode.read(iterate.residual[field]), mode.read(iterate.change[field])
        mode.write(self._residuals[count % self._depth][field], latest)
        if count == 0:  # no correction, and nothing spent on storing a zero
            return change + latest
        advances = [mode.read(self._advances[slot][field]) for slot in slots if count > 1]
        newest = mode.rounded(advances.pop() + latest if advances else latest, history)
        mode.write(self._advances[slots[-1]][field], newest)
        correction = -total(
            [code.setting(self._weights[age:]) * a for age, a in enumerate([*advances, newest])]
        )
        mode.write(self._advances[count % self._depth][field], correction)
        return change + (correction + latest)

    def _take_back(self, count: int, mode: Mode, field: int, iterate: Iterate) -> Value:
        update = mode.read(self._residuals[count % self._depth][field])
        if count > 0:
            update += mode.read(self._advances[count % self._depth][field])
        return mode.read(iterate.change[field]) - mode.code.setting(self._taken_back) * update


def _weights(gram: list[list[float]], ridge: float) -> list[float]:
    """Of the advances, from the shares of the residuals that minimise their combination."""
    rows = [[*row] for row in gram]
    for place, row in enumerate(rows):
        row[place] = row[place] * (1 + ridge) + 1e-300
    try:
        *shares, whole = itertools.accumulate(_solve_for_ones(rows))
    except np.linalg.LinAlgError:  # round-off has spoiled the products: take the plain step
        return [0.0] * (len(rows) - 1)
    # Rounded, so that the last bits of the global sums do not steer.
    return [(share / whole * 65536 + 0.5) // 1 / 65536 for share in shares]


def _solve_for_ones(matrix: list[list[float]]) -> list[float]:
    """The matrix must be positive definite, and so needs no pivoting."""
    if len(matrix) > _MOST_BY_HAND:
        inverse = np.linalg.inv(np.linalg.cholesky(matrix))
        return list((inverse.sum(axis=1) @ inverse).tolist())
    rows = [[*row, 1.0] for row in matrix]
    for place, pivot in enumerate(rows):
        if not pivot[place] > 0:
            raise np.linalg.LinAlgError
        for row in rows:
            if row is not pivot:
                factor = row[place] / pivot[place]
                row[:] = [own - factor * other for own, other in zip(row, pivot, strict=True)]
    return [row[-1] / row[place] for place, row in enumerate(rows)]
