"""Piecewise cubics, and their divided differences, for NumPy's arrays and for a kernel's values."""

import hashlib
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray


class Pieces(Protocol):
    """A spline's numbers, as one kind of arithmetic looks them up."""

    def find(self, x: Any) -> Any:
        """The piece that holds x."""

    def anchor(self, piece: Any) -> Any: ...

    def coefficient(self, power: int, piece: Any) -> Any: ...

    def where_less(self, a: Any, b: Any, yes: Any, no: Any) -> Any: ...


class Spline:
    """It has one piece more than knots: the first and the last go on for ever.

    A piece is a polynomial in x less its anchor, which is its left end; the first has its right
    end. `coefficients` is shaped (power, piece).
    """

    def __init__(self, name: str, knots: NDArray, coefficients: NDArray) -> None:
        self.name, self.knots = name, knots
        self.coefficients = np.ascontiguousarray(coefficients)
        self.anchors = np.concatenate([knots[:1], knots, knots[-1:]])  # one past the last piece too
        self._digest = hashlib.sha256(knots.tobytes() + self.coefficients.tobytes()).hexdigest()

    def __repr__(self) -> str:
        """The same in every process, since graphs are ordered by it."""
        return self._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Spline) and (self.name, repr(self)) == (other.name, repr(other))

    @cached_property
    def derivative(self) -> "Spline":
        lowered = np.roll(self.coefficients * np.arange(4)[:, None], -1, axis=0)
        return Spline(f"{self.name}'", self.knots, lowered)

    def find(self, x: Any) -> Any:
        return np.searchsorted(self.knots, x)

    def anchor(self, piece: Any) -> Any:
        return self.anchors[piece]

    def coefficient(self, power: int, piece: Any) -> Any:
        return self.coefficients[power, piece]

    def where_less(self, a: Any, b: Any, yes: Any, no: Any) -> Any:
        return np.where(a < b, yes, no)


def spline_value(x: Any, pieces: Pieces) -> Any:
    piece = pieces.find(x)
    offset, result = x - pieces.anchor(piece), pieces.coefficient(3, piece)
    for power in (2, 1, 0):
        result = result * offset + pieces.coefficient(power, piece)
    return result


def spline_slope(old: Any, new: Any, pieces: Pieces) -> Any:
    """The rise within each end's piece is its slope times its run, so that nothing cancels."""
    low, high = pieces.where_less(old, new, old, new), pieces.where_less(old, new, new, old)
    first, last = pieces.find(low), pieces.find(high)
    following = pieces.where_less(first, last, first + 1, last)
    leaves = pieces.where_less(first, last, pieces.anchor(following), high)
    enters = pieces.anchor(last)

    def within(piece: Any, start: Any, stop: Any) -> Any:
        anchor = pieces.anchor(piece)
        a, b = start - anchor, stop - anchor
        linear, square, cubic = (pieces.coefficient(power, piece) for power in (1, 2, 3))
        return linear + square * (a + b) + cubic * (a * (a + b) + b * b)

    slope = within(first, low, leaves)
    rise = slope * (leaves - low) + within(last, enters, high) * (high - enters)
    rise = rise + (pieces.coefficient(0, last) - pieces.coefficient(0, following))
    return pieces.where_less(first, last, rise / (high - low), slope)
