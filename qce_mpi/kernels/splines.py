"""This module looks up a spline's knots and coefficients inside a kernel."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qce_mpi.algebra.spline import Spline
from qce_mpi.kernels.code import Code
from qce_mpi.kernels.values import Kind, Value, select


class _Gathered:
    def __init__(self, code: Code, spline: Spline) -> None:
        self._code, self._spline = code, spline

    def _gather(self, array: NDArray, index: Value) -> Value:
        code = self._code
        lanes = index.kind.lanes
        kind = Kind(array.dtype, lanes)
        addresses = code.fresh()
        start = code.array(array)
        code.lines.append(f"{addresses} = getelementptr double, ptr {start.name}, {index}")
        function = f"llvm.masked.gather.{kind.suffix}.v{lanes}p0"
        pointers, mask = f"<{lanes} x ptr>", f"<{lanes} x i1>"
        code.declarations[function] = f"declare {kind} @{function}({pointers}, i32, {mask}, {kind})"
        arguments = f"{pointers} {addresses}, i32 8, {mask} splat (i1 true), {kind} poison"
        return code.emit(kind, f"call {kind} @{function}({arguments})")

    def find(self, x: Value) -> Value:
        """Return the piece that contains x, by bisection over knots padded to a power of two."""
        knots = self._spline.knots
        levels = knots.size.bit_length()
        padded = np.concatenate([knots, np.full(2**levels - knots.size, np.inf)])
        piece = self._code.literal(0, Kind(np.dtype(np.int32), x.kind.lanes))
        for step in (2**level for level in reversed(range(levels))):
            piece = select(self._gather(padded, piece + (step - 1)) < x, piece + step, piece)
        return piece

    def anchor(self, piece: Value) -> Value:
        return self._gather(self._spline.anchors, piece)

    def coefficient(self, power: int, piece: Value) -> Value:
        return self._gather(self._spline.coefficients[power], piece)

    def where_less(self, a: Value, b: Value, yes: Value, no: Value) -> Value:
        return select(a < b, yes, no)


def on_vectors(function: Callable[..., Any]) -> Callable[..., Value]:
    """Adapt a function of `algebra.spline` to a kernel's values.

    It works in double precision, since neighbouring values of a long table differ in few digits.
    """

    def apply(*arguments: Any) -> Value:
        *values, spline = arguments
        doubles = (value.to(np.float64) for value in values)
        result: Value = function(*doubles, _Gathered(values[0].listing, spline))
        return result.to(values[0].kind.dtype)

    return apply
