"""The spinodal, the two phases and their interface, found in any units from the potential alone."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qce_mpi.algebra.gradient import second_derivative
from qce_mpi.algebra.graph import ONE, ZERO, Node, combine, evaluate, variable
from qce_mpi.model.flat import flat_state
from qce_mpi.model.model import Model

_OFFSETS = np.geomspace(1e-40, 1e40, 8001)
_LIKELY_VALUES = (0.0, 0.5, 1.0, -0.5, 0.1, 0.01, 2.0, 10.0)  # to be inside a potential's domain


@dataclass(frozen=True)
class Phases:
    low: float
    high: float
    bulk_energy: tuple[float, float]  # the potential at low and at high
    surface_tension: float  # of a flat interface, from the gradient term and the potential

    @property
    def middle(self) -> float:
        return (self.low + self.high) / 2

    def separated_energy(self, mean: float) -> float:
        """The energy density of this mixture if its interfaces cost nothing."""
        share = (mean - self.low) / (self.high - self.low)
        return (1 - share) * self.bulk_energy[0] + share * self.bulk_energy[1]


def sampled(node: Node, u: NDArray) -> NDArray:
    return np.broadcast_to(evaluate(node, u=u), u.shape)


def spinodal_intervals(potential: Node, mean: float, reach: float) -> list[tuple[float, float]]:
    """The bounded intervals where the potential is concave: around `mean`, or within `reach`."""
    curvature = second_derivative(potential, "u")
    u = _domain_samples(potential, mean)
    concave = sampled(curvature, u) < 0
    edges = np.flatnonzero(np.diff(concave))[1 if concave[:1].any() else 0 :]
    return [
        (_edge(curvature, u[start], u[start + 1]), _edge(curvature, u[stop + 1], u[stop]))
        for start, stop in zip(edges[::2], edges[1::2], strict=False)
        if u[start] - reach <= mean <= u[stop + 1] + reach
    ]


def nearest_spinodal(potential: Node, mean: float, spread: float) -> tuple[float, float] | None:
    # Much further out than the field's own values, concavity is more likely round-off.
    intervals = spinodal_intervals(potential, mean, 1e3 * (abs(mean) + spread))
    return min(intervals, key=lambda ends: max(ends[0] - mean, mean - ends[1]), default=None)


def find_phases(model: Model, spinodal: tuple[float, float]) -> Phases | None:
    """By the common tangent: the slope at which the wells on both sides are equally deep."""
    potential, width = model.potential, spinodal[1] - spinodal[0]
    sides = []
    for edge, direction in zip(spinodal, (-1.0, 1.0), strict=True):
        u = edge + direction * width * np.linspace(0, 4, 8001)
        values = sampled(potential, u)
        inside = np.logical_and.accumulate(np.isfinite(values))
        sides.append((u[inside], values[inside]))
    between = np.linspace(*spinodal, 201)
    slopes = np.diff(sampled(potential, between)) / np.diff(between)
    lower, upper = float(slopes.min()), float(slopes.max())
    for _ in range(40):
        slope = (lower + upper) / 2
        left, right = ((values - slope * u).min() for u, values in sides)
        lower, upper = (slope, upper) if left < right else (lower, slope)
    wells = [_lowest_point(potential, slope, u, values) for u, values in sides]
    ends = sampled(potential, np.array(wells))
    u = np.linspace(wells[0], wells[1], 2001)
    excess = np.maximum(sampled(potential, u) - np.interp(u, wells, ends), 0)
    kappa = flat_state(model, (wells[0] + wells[1]) / 2).kappa
    tension = float(np.trapezoid(np.sqrt(2 * max(kappa, 0) * excess), u))
    if not math.isfinite(tension):
        return None
    return Phases(wells[0], wells[1], (float(ends[0]), float(ends[1])), tension)


@functools.lru_cache(maxsize=16)
def common_tangent(potential: Node) -> Node:
    """The line in u that touches both wells; zero if they lie on it, or there are none."""
    inside = (u for u in _LIKELY_VALUES if np.isfinite(evaluate(potential, u=u)))
    spinodal = nearest_spinodal(potential, next(inside, 0.0), 1.0)
    phases = spinodal and find_phases(Model.of_one_field(potential, ONE, 1), spinodal)
    if not phases:
        return ZERO
    barrier = float(evaluate(potential, u=phases.middle)) - phases.separated_energy(phases.middle)
    if max(map(abs, phases.bulk_energy)) < 1e-9 * barrier:
        return ZERO
    offset = phases.separated_energy(0.0)
    return combine([(phases.separated_energy(1.0) - offset, variable("u"))], offset)


def _lowest_point(potential: Node, slope: float, u: NDArray, values: NDArray) -> float:
    best, step = u[np.argmin(values - slope * u)], u[1] - u[0] if u.size > 1 else 0.0
    near = best + step * np.linspace(-1, 1, 2001)
    return float(near[np.nanargmin(sampled(potential, near) - slope * near)])


def _domain_samples(potential: Node, mean: float) -> NDArray:
    """Points at every scale around `mean`, as far as the potential is defined."""
    u = np.unique(np.concatenate([mean - _OFFSETS, [mean], mean + _OFFSETS]))
    outside = np.flatnonzero(~np.isfinite(sampled(potential, u)))
    centre = np.searchsorted(u, mean)
    start = outside[outside <= centre].max(initial=-1) + 1
    stop = outside[outside >= centre].min(initial=u.size)
    samples = [u[start:stop]]
    # A deep quench's spinodal ends much nearer to the domain's edge than those points come.
    for inside, beyond in ((start, start - 1), (stop - 1, stop)):
        if start < stop and 0 <= beyond < u.size:
            edge = _edge_of_domain(potential, u[inside], u[beyond])
            samples.append(edge + (u[inside] - edge) * np.geomspace(1e-12, 1, 200))
    return np.unique(np.concatenate(samples))


def _edge_of_domain(potential: Node, inside: float, beyond: float) -> float:
    for _ in range(8):
        u = np.linspace(inside, beyond, 100)
        first = max(1, int(np.argmin(np.isfinite(sampled(potential, u)))))
        inside, beyond = u[first - 1], u[first]
    return inside


def _edge(curvature: Node, convex: float, concave: float) -> float:
    for _ in range(6):
        u = np.linspace(convex, concave, 400)
        first = max(1, int(np.argmax(sampled(curvature, u) < 0)))
        convex, concave = u[first - 1], u[first]
    return float(convex + concave) / 2
