"""What the solver asks of a distributed transform, whichever library does the work."""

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
    """What a transform has to have room for."""

    operands: int  # in one trip
    precision: np.dtype  # the highest
    may_share: bool  # memory with the other ranks of a node


class TransformPlan(ABC):
    """The round trip of some operands between the modes and the grid points, in one precision.

    Its methods make programs, to be run any number of times. In them the caller's steps run inside
    the transform's own loops, on data that is in cache. Nothing is scaled: a round trip
    multiplies by the grid's `transform_gain`. A slope between walls is a sine series,
    and one along a half-complex x has its factor i applied on the way.

    All plans of a transform lie in the same memory, and those of one precision at the same places.
    """

    operands: Operands
    modes: NDArray  # (operand, tile, row, column)
    points: NDArray  # (operand, point): the present chunk, padded

    @abstractmethod
    def begin_backward(
        self, steps: Sequence[Step], after: "TransformPlan | None" = None
    ) -> Program:
        """Runs `steps`, which fill a tile of `modes`, and sends each tile on its way.

        With `after`, that plan reaches the modes first, in the same pass.
        """

    @abstractmethod
    def at_points(
        self, steps: Sequence[Step], backward: bool = True, forward: bool = True
    ) -> Program:
        """Runs `steps` on each chunk of `points`, which may come from and go to the modes."""

    @abstractmethod
    def finish_forward(self, steps: Sequence[Step]) -> Program:
        """Runs `steps` on each tile of `modes` as it comes back."""


class Transform(ABC):
    """Making one, asking it for a new plan, and closing it are collective."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.count = 0  # of one operand in one direction
        self.neighbours = 1  # the ranks whose tiles this one reads in place, itself included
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
    """A value of parallel.backend."""

    name: str
    has_single_precision = True

    @abstractmethod
    def obstacle(self, grid: Grid) -> str | None:
        """Why it cannot serve this grid in this process, with a remedy."""

    def fault(self) -> str | None:
        """What is wrong with its installation, with a remedy. Only one rank need ask."""
        return None

    @abstractmethod
    def memory(self, tiling: Tiling, demand: Demand) -> int:
        """The bytes that its transform allocates on a rank, if no ranks share memory."""

    @abstractmethod
    def transform(self, layout: Layout, demand: Demand) -> Transform: ...
