"""This module names what is taken to the grid points: a field, or one of its derivatives."""

from enum import Enum
from typing import NamedTuple


class Derivative(Enum):
    NONE = ""
    X = "dx"
    Y = "dy"
    Z = "dz"
    LAPLACIAN = "lap"
    # Each multiplies the Nyquist modes, which a first derivative misses, by |k|, and others by 0.
    NYQUIST = "nyquist"
    NYQUIST_X = "nyquist_x"
    NYQUIST_Y = "nyquist_y"
    NYQUIST_Z = "nyquist_z"

    @property
    def axis(self) -> int | None:
        """Return the axis of a first derivative, and None for any other kind."""
        return FIRST_DERIVATIVES.index(self) if self in FIRST_DERIVATIVES else None

    @property
    def order(self) -> int:
        return 0 if self is Derivative.NONE else 2 if self is Derivative.LAPLACIAN else 1


FIRST_DERIVATIVES = (Derivative.X, Derivative.Y, Derivative.Z)
NYQUIST_PARTS = (Derivative.NYQUIST_X, Derivative.NYQUIST_Y, Derivative.NYQUIST_Z)


class Operand(NamedTuple):
    field: int  # This is an index into the model's fields.
    derivative: Derivative = Derivative.NONE


Operands = tuple[Operand, ...]
