"""This module finds the spinodal, where a potential has f''(u) < 0, in any units."""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from qce_mpi.algebra.gradient import second_derivative
from qce_mpi.algebra.graph import Node, base_of_power, evaluate, in_order

Interval = tuple[float, float]  # One end may be infinite.

_OFFSETS = np.geomspace(1e-40, 1e40, 8001)
_MOST_DIPS = 16


def sampled(node: Node, u: NDArray) -> NDArray:
    return np.broadcast_to(evaluate(node, u=u), u.shape)


def spinodal_intervals(potential: Node, mean: float, reach: float) -> list[Interval]:
    """Return the concave intervals that contain `mean`, or lie within `reach` of it."""
    curvature = second_derivative(potential, "u")
    u = domain_samples(potential, mean)
    u = np.unique(np.concatenate([u, _dips(curvature, u[np.abs(u - mean) <= reach])]))
    concave = np.concatenate([[False], sampled(curvature, u) < 0, [False]])
    changes = np.flatnonzero(np.diff(concave))
    intervals = []
    for first, last in zip(changes[::2], changes[1::2] - 1, strict=True):
        outer = u[max(first - 1, 0)], u[min(last + 1, u.size - 1)]
        if outer[0] - reach <= mean <= outer[1] + reach:
            ends = _edge(curvature, outer[0], u[first]), _edge(curvature, outer[1], u[last])
            intervals.append(_opened(curvature, ends, u[first : last + 1], mean))
    return [(low, high) for low, high in intervals if high - low > 0 and min(-low, high) < math.inf]


def nearest_spinodal(potential: Node, mean: float, spread: float) -> Interval | None:
    """Return the concave interval that is nearest to `mean`, if there is one.

    The search is bounded, since concavity far beyond the field's values is more likely round-off.
    """
    intervals = spinodal_intervals(potential, mean, 1e3 * (abs(mean) + spread))
    return min(intervals, key=lambda ends: max(ends[0] - mean, mean - ends[1]), default=None)


def centre_and_width(potential: Node, spinodal: Interval) -> tuple[float, float]:
    """Return the spinodal's centre and width.

    An interval with only one finite end is taken to be centred where the potential is most concave.
    """
    low, high = spinodal
    if math.isfinite(high - low):
        return (low + high) / 2, high - low
    edge, direction = (low, 1.0) if math.isfinite(low) else (high, -1.0)
    offsets = _OFFSETS[1e3 * (abs(edge) or 1.0) >= _OFFSETS]
    curvatures = sampled(second_derivative(potential, "u"), edge + direction * offsets)
    half = float(offsets[np.nanargmin(curvatures)])
    if half == offsets[-1]:  # The potential grows ever more concave.
        half = abs(edge) or 1.0
    return edge + direction * half, 2 * half


def _opened(curvature: Node, ends: Interval, inside: NDArray, mean: float) -> Interval:
    """Make an end infinite if it is at the search's limit, or the curvature only fades there."""
    deepest = inside[np.argmin(sampled(curvature, inside))]
    below, above = deepest - ends[0], ends[1] - deepest
    fades = [abs(evaluate(curvature, u=2 * end - deepest)) for end in ends]
    is_singular = deepest in (inside[0], inside[-1])
    faint = 0.0 if is_singular else 1e-12 * abs(evaluate(curvature, u=deepest))
    low = ends[0] < mean - _OFFSETS[-2] or (below > 10 * above and fades[0] < faint)
    high = ends[1] > mean + _OFFSETS[-2] or (above > 10 * below and fades[1] < faint)
    return -math.inf if low else ends[0], math.inf if high else ends[1]


def _dips(curvature: Node, u: NDArray) -> NDArray:
    """Return the curvature's negative minima, where a narrow spinodal may lie between samples."""
    values = sampled(curvature, u)
    left, middle, right = values[:-2], values[1:-1], values[2:]
    with np.errstate(all="ignore"):
        is_minimum = (middle >= 0) & (middle <= np.minimum(left, right))
        depths = np.where(is_minimum, left + right, 0) / middle
    minima = np.flatnonzero(depths > 2 + 1e-6)
    minima = minima[np.argsort(-depths[minima])][:_MOST_DIPS]
    if not minima.size:
        return np.empty(0)
    low, high = u[minima], u[minima + 2]
    rows = np.arange(minima.size)
    for _ in range(8):
        near = np.linspace(low, high, 65, axis=1)
        best = np.clip(np.argmin(sampled(curvature, near), axis=1), 1, 63)
        low, high = near[rows, best - 1], near[rows, best + 1]
    bottoms = (low + high) / 2
    # A minimum that only touches zero is no spinodal, whatever round-off says.
    is_real = sampled(curvature, bottoms) < -1e-12 * (left[minima] + right[minima])
    return np.asarray(bottoms[is_real])


@functools.lru_cache(maxsize=64)
def domain_samples(potential: Node, mean: float) -> NDArray:
    """Return points at all scales around `mean`, while the potential is defined and has no pole."""
    nodes = in_order([potential])
    has_branches = any(node.kind == "where" for node in nodes)  # These may avoid the poles.
    poles = [base_of_power(n.arguments[0]) for n in nodes if n.kind == "reciprocal"]
    sides = {} if has_branches else {pole: evaluate(pole, u=mean) > 0 for pole in poles}

    def is_inside(u: NDArray) -> NDArray:
        same = [(sampled(pole, u) > 0) == side for pole, side in sides.items()]
        return np.asarray(np.all([np.isfinite(sampled(potential, u)), *same], axis=0))

    u = np.unique(np.concatenate([mean - _OFFSETS, [mean], mean + _OFFSETS]))
    outside = np.flatnonzero(~is_inside(u))
    centre = np.searchsorted(u, mean)
    start = outside[outside <= centre].max(initial=-1) + 1
    stop = outside[outside >= centre].min(initial=u.size)
    samples = [u[start:stop]]
    # A deep quench's spinodal ends much nearer to the domain's edge than those points come.
    for last, first_outside in ((start, start - 1), (stop - 1, stop)):
        if start < stop and 0 <= first_outside < u.size:
            edge, beyond = u[last], u[first_outside]
            for _ in range(10):
                near = np.linspace(edge, beyond, 100)
                first = max(1, int(np.argmin(is_inside(near))))
                edge, beyond = near[first - 1], near[first]
            samples.append(edge + (mean - edge) * np.geomspace(1e-14, 1, 1000))
    return np.unique(np.concatenate(samples))


def _edge(curvature: Node, convex: float, concave: float) -> float:
    for _ in range(6):
        u = np.linspace(convex, concave, 400)
        first = max(1, int(np.argmax(sampled(curvature, u) < 0)))
        convex, concave = u[first - 1], u[first]
    return float(convex + concave) / 2
