"""What is taken to the grid points: a field, or one of its derivatives."""

from enum import Enum
from typing import NamedTuple


class Derivative(Enum):
    NONE = ""
    X = "dx"
    Y = "dy"
    Z = "dz"
    LAPLACIAN = "lap"

    @property
    def axis(self) -> int | None:
        """Of a slope."""
        return SLOPES.index(self) if self in SLOPES else None

    @property
    def order(self) -> int:
        return 0 if self is Derivative.NONE else 2 if self is Derivative.LAPLACIAN else 1


SLOPES = (Derivative.X, Derivative.Y, Derivative.Z)


class Operand(NamedTuple):
    field: int  # its place in the model's fields
    derivative: Derivative = Derivative.NONE


Operands = tuple[Operand, ...]
