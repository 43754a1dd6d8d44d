"""This module removes a table's rounding and noise, which a second derivative would magnify.

It estimates the error of each row, and fits a quintic spline by least squares. The spline's pieces
are halved until the mean of ((spline - y) / error)^2 is at most 1 in each.
"""

from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

_DEGREE = 5  # A quintic follows the curvature with far fewer knots than a cubic.
_ORDER = 6  # Differences of this order tell noise from curvature.
_WINDOW = 41  # So many neighbouring differences give the noise at a row.
_FEWEST_FOR_NOISE = 30  # In a shorter table the differences are mostly curvature.
_FEWEST_LEVELS = 8  # A column with fewer distinct values is a set of exact steps.
_ROUND_OFF = 1e-12  # This share of a column's range counts as no error.


def smoothed(x: NDArray, y: NDArray) -> tuple[NDArray, NDArray, float]:
    """Return points on a smooth curve within the rows' errors, and its RMS deviation from y."""
    if len(np.unique(y)) < _FEWEST_LEVELS:
        return x, y, 0.0
    floor = _ROUND_OFF * np.ptp(y)
    error = np.maximum(_rounding(y), _half_steps(y)).clip(floor)
    x = _unrounded_arguments(x, y, error)
    if len(x) >= _FEWEST_FOR_NOISE:
        error = np.maximum(error, _noise(x, y))
    if error.max() <= floor:
        return x, y, 0.0
    values, knots = _least_squares(x, y, error)
    kept = _thinned(x, values, knots, error)
    return x[kept], values[kept], float(np.sqrt(np.mean((values - y) ** 2)))


def _thinned(x: NDArray, values: NDArray, knots: NDArray, error: NDArray) -> NDArray:
    """Return just enough rows for a cubic spline to follow the values: fewer make steps faster."""
    from scipy.interpolate import CubicSpline  # SciPy is slow to import.

    x = (x - x[0]) / np.ptp(x)
    per_piece = 8
    while True:
        rows = np.unique(np.linspace(knots[:-1], knots[1:], per_piece + 1).round().astype(int))
        misses = np.abs(CubicSpline(x[rows], values[rows])(x) - values)
        if len(rows) == len(x) or (misses <= error / 30).all():
            return rows
        per_piece *= 2


def _rounding(column: NDArray) -> NDArray:
    """Return half a unit in the last place of each number in a column.

    The column may have fixed decimals or fixed significant digits. Trailing zeros are lost, so the
    longest numbers show how the whole column was rounded.
    """
    numbers = [Decimal(f"{value:.15g}").normalize() for value in column.tolist()]
    leading = np.array([number.adjusted() for number in numbers])
    digits = np.array([len(number.as_tuple().digits) for number in numbers])
    is_zero = column == 0
    finest = (leading - digits + 1)[~is_zero].min()
    exponent = np.where(is_zero, finest, np.maximum(finest, leading - digits.max() + 1))
    if len(column) < _FEWEST_FOR_NOISE:  # Its short numbers were more likely chosen than rounded.
        exponent = np.minimum(exponent, np.where(is_zero, finest, leading) - 2)
    half_unit: NDArray = 0.5 * 10.0**exponent
    return half_unit


def _half_steps(y: NDArray) -> NDArray:
    """Return half the height of the stairs that rounding leaves, even after a change of units."""
    levels, level_of = np.unique(y, return_inverse=True)
    repeated = np.unique(level_of[1:][np.diff(y) == 0])
    if len(repeated) < _FEWEST_LEVELS:
        return np.zeros_like(y)
    gaps = np.diff(levels, prepend=-np.inf, append=np.inf)
    nearest = np.minimum(gaps[:-1], gaps[1:])
    half_steps: NDArray = nearest[level_of].clip(max=nearest[repeated].max()) / 2
    return half_steps


def _differences(x: NDArray, y: NDArray) -> NDArray:
    """Return the divided differences' magnitudes, scaled so white noise keeps its variance."""
    xs, ys = (np.lib.stride_tricks.sliding_window_view(v, _ORDER + 1) for v in (x, y))
    xs = (xs - xs[:, :1]) / np.ptp(xs, axis=1, keepdims=True)
    weights = 1 / np.prod(xs[:, :, None] - xs[:, None] + np.eye(_ORDER + 1), axis=2)
    sizes: NDArray = np.abs((weights * (ys - ys[:, :1])).sum(axis=1))
    return sizes / np.sqrt((weights**2).sum(axis=1))


def _noise(x: NDArray, y: NDArray) -> NDArray:
    """Return a bound on the RMS noise around each row."""
    from scipy.ndimage import maximum_filter1d, median_filter

    # A median passes over kinks. It is uncertain, and too low a bound does the greater harm.
    typical = median_filter(_differences(x, y), min(_WINDOW, len(x) - _ORDER), mode="mirror")
    typical = np.pad(typical, _ORDER // 2, mode="edge")
    bound: NDArray = 2 * maximum_filter1d(typical, 2 * _WINDOW + 1)
    return bound


def _unrounded_arguments(x: NDArray, y: NDArray, error: NDArray) -> NDArray:
    """Return regularly spaced arguments if they round to x and make y clearly smoother, or else x.

    Digits alone cannot tell an exact 0.005 from a rounded one, so the values decide.
    """
    rounding = _rounding(x)
    regular: NDArray = np.linspace(x[0], x[-1], len(x))
    if (np.abs(regular - x) > 1.001 * rounding).any():  # The scale is not even.
        regular, _ = _least_squares(np.arange(len(x), dtype=float), x, rounding)
    if not (np.diff(regular) > 0).all():
        return x
    floor = error[_ORDER // 2 : -(_ORDER // 2)]
    before, after = (np.hypot(_differences(arguments, y), floor) for arguments in (x, regular))
    # One jump in the spacing spoils the differences that span it, here by a factor of two each.
    return regular if np.log2(before / after).sum() > _ORDER else x


def _least_squares(x: NDArray, y: NDArray, error: NDArray) -> tuple[NDArray, NDArray]:
    """Fit a spline whose pieces are halved until each is within `error`, as an RMS.

    Return its values, and the rows at which its pieces end. Each pass takes a time in proportion to
    the number of rows.
    """
    from scipy.interpolate import make_lsq_spline

    last = len(x) - 1
    middle, size = y.mean(), np.ptp(y)
    x, y = (x - x[0]) / np.ptp(x), (y - middle) / size
    error = np.maximum(error / size, _ROUND_OFF)
    knots = np.array([0, last])
    margin = (_DEGREE + 1) // 2
    while True:
        padded = np.pad(x[knots], _DEGREE, mode="edge")
        values = make_lsq_spline(x, y, padded, _DEGREE, w=1 / error)(x)
        # A knot nearer to an end would leave more coefficients than rows.
        halves = ((knots[:-1] + knots[1:]) // 2).clip(margin, last - margin)
        misses = np.add.reduceat(((values - y) / error) ** 2, knots[:-1]) / np.diff(knots)
        misses[np.isin(halves, knots)] = 0
        if misses.max() <= 1:
            return middle + size * values, knots
        # The worst pieces are halved first, since they drag their neighbours away from the rows.
        knots = np.union1d(knots, halves[misses > max(1, misses.max() / 10)])
