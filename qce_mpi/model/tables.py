"""A smooth function from the rows of a table."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qce_mpi.algebra.graph import Node, call, combine
from qce_mpi.algebra.spline import Spline

_NOISE_ORDER = 6  # of the differences that tell rounding from curvature
_FEWEST_TO_SMOOTH = 30  # rows
_BEND = 0.01  # of the range: the length in which the curvature turns positive past an end


class Fit(NamedTuple):
    """The function is lowest + height * spline((x - start) / width)."""

    spline: Spline
    start: float
    width: float
    lowest: float
    height: float
    miss: float  # RMS, from the rows

    def of(self, argument: Node) -> Node:
        unit = combine([(1 / self.width, argument)], -self.start / self.width)
        return combine([(self.height, call("spline", unit, data=self.spline))], self.lowest)


@functools.lru_cache(maxsize=32)
def fit_table(name: str, x: tuple[float, ...], y: tuple[float, ...]) -> Fit:
    """A cubic spline through the rows, or as near to them as their last digits deserve."""
    from scipy.interpolate import CubicSpline, PPoly, splrep  # slow to import

    start, width, lowest, height = x[0], x[-1] - x[0], min(y), max(y) - min(y) or 1.0
    s, values = (np.array(x) - start) / width, (np.array(y) - lowest) / height
    curve = CubicSpline(s, values)
    if len(s) >= _FEWEST_TO_SMOOTH and (noise := _noise(s, values)) > 1e-12:
        found = splrep(s, values, s=1.5 * len(s) * noise**2, full_output=True)[0]
        curve = PPoly.from_spline(found)
    real = np.diff(curve.x) > 0
    knots, pieces = np.unique(curve.x), curve.c[::-1, real]
    typical = float(np.median(np.abs(curve(s, 2)))) or 1.0
    left, right = (_continuation(curve, end, way, typical) for end, way in ((0.0, -1), (1.0, 1)))
    coefficients = np.column_stack([left.beyond, left.bend, pieces, right.bend, right.beyond])
    spline = Spline(name, np.concatenate([[-_BEND], knots, [1 + _BEND]]), coefficients)
    return Fit(spline, start, width, lowest, height, height * float(np.std(curve(s) - values)))


def _noise(x: NDArray, y: NDArray) -> float:
    """The standard deviation of errors in y that would explain its high differences."""
    xs, ys = (np.lib.stride_tricks.sliding_window_view(v, _NOISE_ORDER + 1) for v in (x, y))
    xs = (xs - xs[:, :1]) / np.ptp(xs, axis=1, keepdims=True)
    weights = 1 / np.prod(xs[:, :, None] - xs[:, None] + np.eye(_NOISE_ORDER + 1), axis=2)
    differences = (weights * ys).sum(axis=1) / np.linalg.norm(weights, axis=1)
    return float(np.median(np.abs(differences))) / 0.6745


class _Continuation(NamedTuple):
    bend: list[float]
    beyond: list[float]


def _continuation(
    curve: Callable[..., NDArray], end: float, way: int, typical: float
) -> _Continuation:
    """A parabola that opens upwards, reached with a continuous second derivative."""
    value, slope, curvature = (float(curve(end, order)) for order in range(3))
    cubic = (max(curvature, typical) - curvature) / (6 * way * _BEND)
    run = way * _BEND
    far_end = [
        value + run * (slope + run * (curvature / 2 + run * cubic)),
        slope + run * (curvature + 3 * run * cubic),
        curvature / 2 + 3 * run * cubic,
    ]
    left_end = far_end if way < 0 else [value, slope, curvature / 2]
    return _Continuation(bend=[*left_end, cubic], beyond=[*far_end, 0.0])
