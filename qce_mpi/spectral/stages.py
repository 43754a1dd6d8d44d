"""What the fused transform asks of a library of serial transforms."""

from collections.abc import Iterable
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from qce_mpi.kernels.compiler import Share
from qce_mpi.kernels.steps import Step


class Stage(NamedTuple):
    """Forward is from the points towards the modes."""

    forward: list[Step]
    backward: list[Step]


def chained(stages: Iterable[Stage]) -> Stage:
    """One after another, going forward."""
    stages = list(stages)
    return Stage(
        forward=[step for stage in stages for step in stage.forward],
        backward=[step for stage in reversed(stages) for step in stage.backward],
    )


class Library(Protocol):
    """Its transforms are unscaled, and may spoil their input. `slope` is an operand's axis."""

    def compile_together(self, precision: np.dtype, share: Share) -> None:
        """Compile any kernels that the stages may need. This call alone is collective."""

    def along_x(self, tiles: NDArray, slope: int | None) -> Stage:
        """In place, on the tile of the step's number."""

    def in_planes(self, axes: range, source: NDArray, target: NDArray, slope: int | None) -> Stage:
        """Along these axes of the grid, in arrays whose first axis counts the planes."""


def as_real(array: NDArray) -> NDArray:
    return array.view(array.real.dtype)


def as_complex(array: NDArray) -> NDArray:
    return array.view(np.result_type(array, np.complex64))
