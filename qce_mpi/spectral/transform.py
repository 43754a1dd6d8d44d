"""This module states what the solver asks of a distributed transform, whatever its library."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qce_mpi.kernels.program import Program, Programmer
from qce_mpi.kernels.steps import Step
from qce_mpi.spectral.grid import Grid
from qce_mpi.spectral.layout import Layout
from qce_mpi.spectral.operand import Operands
from qce_mpi.spectral.tiling import Tiling


class Demand(NamedTuple):
    """A demand says what a transform must have room for."""

    operands: int  # One round trip takes at most so many.
    precision: np.dtype  # No plan has a higher one.
    may_share: bool  # If true, the ranks of a node may share memory.


class TransformPlan(ABC):
    """A plan takes some operands backward to the grid points and forward again, in one precision.

    Its methods make programs, to be run any number of times. In them the caller's steps run inside
    the transform's loops, on data that is in cache. Nothing is scaled: a round trip multiplies by
    the grid's `transform_gain`. A first derivative between walls is a sine series, and one along a
    half-complex x has its factor i applied on the way.

    All plans of a transform lie in the same memory, and those of one precision at equal addresses.
    """

    operands: Operands
    modes: NDArray  # It is shaped (operand, tile, row, column).
    points: NDArray  # It holds the present chunk with its padding, shaped (operand, point).

    @abstractmethod
    def begin_backward(
        self, steps: Sequence[Step], after: "TransformPlan | None" = None
    ) -> Program:
        """Return a program that fills each tile of `modes` by `steps`, and transforms it backward.

        With `after`, the same pass first finishes that plan's forward transform.
        """

    @abstractmethod
    def at_points(
        self, steps: Sequence[Step], backward: bool = True, forward: bool = True
    ) -> Program:
        """Return a program that runs `steps` on each chunk of `points`.

        With `backward`, the chunk comes from the backward transform. With `forward`, it goes on
        into the forward transform.
        """

    @abstractmethod
    def finish_forward(self, steps: Sequence[Step]) -> Program:
        """Return a program that ends the forward transform, and runs `steps` on each tile."""


class Transform(ABC):
    """A transform makes plans. Making it, asking for a new plan and closing it are collective."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.count = 0  # It counts the transforms of one operand in one direction.
        self.neighbours = 1  # This rank reads so many ranks' tiles directly, itself included.
        self.programmer = Programmer(layout.team.stopwatch, layout.team.from_root)
        self._plans: dict[tuple[Operands, np.dtype], TransformPlan] = {}

    def plan(self, operands: Operands, precision: np.dtype) -> TransformPlan:
        if (operands, precision) not in self._plans:
            self._plans[operands, precision] = self._new_plan(operands, precision)
        return self._plans[operands, precision]

    @abstractmethod
    def _new_plan(self, operands: Operands, precision: np.dtype) -> TransformPlan: ...

    def close(self) -> None:
        self._plans.clear()


class Backend(ABC):
    """A back end makes the transforms for one value of parallel.backend."""

    name: str
    has_single_precision = True

    @abstractmethod
    def obstacle(self, grid: Grid) -> str | None:
        """Return why it cannot serve this grid in this process, with a remedy, or else None."""

    def fault(self) -> str | None:
        """Return any fault of its installation, with a remedy. Only one rank need ask."""
        return None

    @abstractmethod
    def memory(self, tiling: Tiling, demand: Demand) -> int:
        """Return the bytes that its transform allocates on a rank, if no ranks share memory."""

    @abstractmethod
    def transform(self, layout: Layout, demand: Demand) -> Transform: ...
