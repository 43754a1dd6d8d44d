"""This module states what the fused transform asks of a library of serial transforms."""

from collections.abc import Iterable
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from qce_mpi.kernels.compiler import Share
from qce_mpi.kernels.steps import Step


class Stage(NamedTuple):
    """A stage is one part of a transform. Forward leads from the points towards the modes."""

    forward: list[Step]
    backward: list[Step]


def chained(stages: Iterable[Stage]) -> Stage:
    """Join stages that are listed in forward order. Backward, they run in reverse."""
    stages = list(stages)
    return Stage(
        forward=[step for stage in stages for step in stage.forward],
        backward=[step for stage in reversed(stages) for step in stage.backward],
    )


class Library(Protocol):
    """A library's transforms are unscaled, and may overwrite their input.

    `odd_axis` is the axis of the operand's first derivative, or None if it is not one. Between
    walls the operand is a sine series along that axis.
    """

    def compile_together(self, precision: np.dtype, share: Share) -> None:
        """Compile any kernels that the stages may need. This call alone is collective."""

    def along_x(self, tiles: NDArray, odd_axis: int | None) -> Stage:
        """Return the stage that transforms, in place, the tile with the step's number."""

    def in_planes(
        self, axes: range, source: NDArray, target: NDArray, odd_axis: int | None
    ) -> Stage:
        """Return the stage along these grid axes, for arrays whose first axis counts the planes."""


def as_real(array: NDArray) -> NDArray:
    return array.view(array.real.dtype)


def as_complex(array: NDArray) -> NDArray:
    return array.view(np.result_type(array, np.complex64))
