"""This module turns the rows of a table into a smooth function.

It is a cubic spline within the rows' range, and tends to a convex parabola past each end.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qce_mpi.algebra.graph import Node, call, combine
from qce_mpi.algebra.spline import Spline
from qce_mpi.model.smoothing import smoothed

_BEND = 0.01  # Past an end, the curvature turns positive within this share of the range.


class Fit(NamedTuple):
    """The function is lowest + height * spline((x - start) / width)."""

    spline: Spline
    start: float
    width: float
    lowest: float
    height: float
    miss: float  # This is the RMS deviation from the rows.

    def of(self, argument: Node) -> Node:
        unit = combine([(1 / self.width, argument)], -self.start / self.width)
        return combine([(self.height, call("spline", unit, data=self.spline))], self.lowest)


@functools.lru_cache(maxsize=32)
def fit_table(name: str, x: tuple[float, ...], y: tuple[float, ...]) -> Fit:
    """Fit a cubic spline through the rows, or as near to them as their last digits justify."""
    from scipy.interpolate import CubicSpline  # SciPy is slow to import.

    points, values, miss = smoothed(np.array(x), np.array(y))
    start, width = float(points[0]), float(points[-1] - points[0])
    lowest, height = min(y), max(y) - min(y) or 1.0
    curve = CubicSpline((points - start) / width, (values - lowest) / height)
    pieces = curve.c[::-1]
    typical = float(np.median(np.abs(curve((np.array(x) - start) / width, 2)))) or 1.0
    left_cubic, left_parabola = _continuation(curve, 0.0, -1, typical)
    right_cubic, right_parabola = _continuation(curve, 1.0, 1, typical)
    coefficients = np.column_stack([left_parabola, left_cubic, pieces, right_cubic, right_parabola])
    spline = Spline(name, np.concatenate([[-_BEND], curve.x, [1 + _BEND]]), coefficients)
    return Fit(spline, start, width, lowest, height, miss)


def _continuation(
    curve: Callable[..., NDArray], end: float, direction: int, typical: float
) -> tuple[list[float], list[float]]:
    """Continue the curve to a convex parabola, by a cubic that keeps the curvature continuous.

    Return the coefficients of the cubic, and those of the parabola.
    """
    value, slope, curvature = (float(curve(end, order)) for order in range(3))
    cubic = (max(curvature, typical) - curvature) / (6 * direction * _BEND)
    run = direction * _BEND
    far_end = [
        value + run * (slope + run * (curvature / 2 + run * cubic)),
        slope + run * (curvature + 3 * run * cubic),
        curvature / 2 + 3 * run * cubic,
    ]
    left_end = far_end if direction < 0 else [value, slope, curvature / 2]
    return [*left_end, cubic], [*far_end, 0.0]
