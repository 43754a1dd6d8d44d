"""This module evaluates piecewise cubics and their divided differences, in NumPy or a kernel."""

import hashlib
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray


class Pieces(Protocol):
    """This protocol looks up a spline's numbers, either in NumPy or in a kernel."""

    def find(self, x: Any) -> Any:
        """Return the number of the piece that contains x."""

    def anchor(self, piece: Any) -> Any: ...

    def coefficient(self, power: int, piece: Any) -> Any: ...

    def where_less(self, a: Any, b: Any, yes: Any, no: Any) -> Any: ...


class Spline:
    """A spline has one piece more than it has knots, since the outer pieces extend to infinity.

    A piece is a polynomial in x - anchor. The anchor is the piece's left end, except that the first
    piece uses its right end. `anchors` has one more entry, past the last piece. `coefficients` is
    shaped (power, piece).
    """

    def __init__(self, name: str, knots: NDArray, coefficients: NDArray) -> None:
        self.name, self.knots = name, knots
        self.coefficients = np.ascontiguousarray(coefficients)
        self.anchors = np.concatenate([knots[:1], knots, knots[-1:]])
        self._digest = hashlib.sha256(knots.tobytes() + self.coefficients.tobytes()).hexdigest()

    def __repr__(self) -> str:
        """Return a digest that is the same in every process, since graphs are ordered by it."""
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
    offset = x - pieces.anchor(piece)
    result = pieces.coefficient(3, piece)
    for power in (2, 1, 0):
        result = result * offset + pieces.coefficient(power, piece)
    return result


def spline_divided_difference(old: Any, new: Any, pieces: Pieces) -> Any:
    """Return (s(new) - s(old)) / (new - old) for the spline s.

    The increment within each end's piece is that piece's divided difference times the distance
    covered in it, so that nothing cancels.
    """
    low, high = pieces.where_less(old, new, old, new), pieces.where_less(old, new, new, old)
    first, last = pieces.find(low), pieces.find(high)
    following = pieces.where_less(first, last, first + 1, last)
    first_end = pieces.where_less(first, last, pieces.anchor(following), high)
    last_start = pieces.anchor(last)

    def within(piece: Any, start: Any, stop: Any) -> Any:
        anchor = pieces.anchor(piece)
        a, b = start - anchor, stop - anchor
        linear, square, cubic = (pieces.coefficient(power, piece) for power in (1, 2, 3))
        return linear + square * (a + b) + cubic * (a * (a + b) + b * b)

    in_first = within(first, low, first_end)
    increment = in_first * (first_end - low) + within(last, last_start, high) * (high - last_start)
    increment = increment + (pieces.coefficient(0, last) - pieces.coefficient(0, following))
    return pieces.where_less(first, last, increment / (high - low), in_first)
