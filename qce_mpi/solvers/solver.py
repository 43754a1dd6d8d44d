"""Defines a fixed-point iteration for X = T(X), which knows only the residual T(X) - X.

X is the step's change, and T includes the preconditioner. A solver makes no pass of its own over
the data. It returns an update, which is a small function that is traced into the equation's pass.
Each distinct update is compiled once, so a solver returns the same few again and again. Numbers
that change between iterations go into small arrays, which an update reads with `code.setting`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qce_mpi.kernels.element import Element
from qce_mpi.kernels.values import Value
from qce_mpi.parallel.buffers import BFLOAT16, SINGLE, Buffer, Buffers

StabilisationRule = Literal["linear", "mean", "maximum"]


class SolverSettings(NamedTuple):
    """`weighs_by_diagonal` makes the stiff modes count in inner products, as in the energy."""

    omega: float
    depth: int
    weighs_by_diagonal: bool = False


class Iterate:
    """An update sees one element of one unknown, which is one field at one stage.

    Its methods take arrays that are shaped as X is, with the unknown for their first index.
    """

    def __init__(self, element: Element, unknown: int, x: NDArray, residual: NDArray) -> None:
        self.element, self.unknown, self.code = element, unknown, element.code
        self._x, self._residual = x, residual

    @property
    def x(self) -> Value:
        return self.read(self._x)

    @property
    def residual(self) -> Value:
        return self.read(self._residual)

    def read(self, array: NDArray) -> Value:
        return self.element.read(array[self.unknown])

    def write(self, array: NDArray, value: Value) -> None:
        self.element.write(array[self.unknown], value)


Update = Callable[[Iterate], Value]  # It returns the next X.


@dataclass(frozen=True, eq=False)
class InnerProducts:
    """These are the vectors whose inner products with the next residual a solver needs.

    The residual is first rounded to `dtype`, as if it were one of them.
    """

    vectors: Sequence[NDArray] = ()
    dtype: np.dtype = SINGLE
    weighs_by_diagonal: bool = False


def halve(iterate: Iterate) -> Value:
    return 0.5 * iterate.x


def keep(iterate: Iterate) -> Value:
    return iterate.x


def history_like(x: Buffer) -> Buffer:
    """A history only steers the iteration, so it has half the bytes of X."""
    return x._replace(dtype=BFLOAT16 if x.dtype == SINGLE else SINGLE)


class Solver(ABC):
    """Attributes:
    stabilisation: The preconditioner is fitted by this rule of `preconditioners.stabilisation`.
    inner_products: The next evaluation of the residual finds these.
    most_inner_products: There are never more vectors in them than this.
    """

    stabilisation: StabilisationRule = "mean"
    inner_products = InnerProducts()
    most_inner_products = 0

    @staticmethod
    def buffers(settings: SolverSettings, x: Buffer) -> Buffers:
        """Declare its arrays, given that of X. They hold anything when a solve begins."""
        return {}

    def __init__(self, settings: SolverSettings, buffers: Mapping[str, NDArray]) -> None:
        self.settings, self.arrays = settings, buffers

    def restart(self) -> None:  # noqa: B027
        """Forget all earlier iterations. Each solve begins with this call."""

    @abstractmethod
    def next_update(self, square: float, products: Sequence[float]) -> Update:
        """Choose an update, given the residual's squared norm and its `inner_products`."""

    def early_update(self, last_square: float, is_last: bool) -> Update | None:
        """Choose the update that follows the coming residual, before its sums are known.

        A long step then runs it in the pass that finds the residual, and reads the data once.
        Return None if the choice needs those sums.
        """
        return None

    def backtrack(self) -> Update:
        """Go from an X outside the energy's domain half of the way back to one inside it."""
        return halve
