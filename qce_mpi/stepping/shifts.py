"""What stands in for the pointwise terms in the preconditioner, derived from the energy.

S = s0 + s1 k^2 + s2 k^4,    and m for the mobility
"""

import math
from typing import NamedTuple

from qce_mpi.stepping.problem import Problem
from qce_mpi.stepping.rounding import quantise


class Shifts(NamedTuple):
    """Of one field, in the problem's units: s0, s1, s2, m, and how fast a source damps it."""

    bulk: float
    gradient: float
    quartic: float
    mobility: float
    decay: float = 0.0


class Spread(NamedTuple):
    """Over the grid points, of what the shifts stand in for."""

    mean: Shifts
    deviation: Shifts
    highest: Shifts  # the mean, unless the solver needs it
    least_bulk: float  # the mean, unless the steps are long


class Coupling(NamedTuple):
    """Of two fields in a block: s0 and m."""

    bulk: float
    mobility: float


class Curvatures(NamedTuple):
    """Of a state."""

    own: list[Spread]
    couplings: dict[tuple[int, int], Coupling]  # means over the grid points
    charges: dict[tuple[int, int], float]  # of the squared slope of a term's g, by a field
    minima: list[float]  # of the quantities that a long step's limiter bounds

    def mean_mobility(self, row: int, column: int) -> float:
        if row == column:
            return self.own[row].mean.mobility
        return self.couplings[min(row, column), max(row, column)].mobility


# Each shift is so many means plus so many deviations, as measured best.
_MEANS = Shifts(bulk=1.2, gradient=1.0, quartic=1.0, mobility=1.0)
_DEVIATIONS = Shifts(bulk=0.2, gradient=0.5, quartic=0.5, mobility=0.0)
# These are shares of the maxima. The gradient's curvature is a mean over the directions.
_MAXIMA = Shifts(bulk=0.75, gradient=1.0, quartic=0.75, mobility=1.0, decay=0.75)


class Fit(NamedTuple):
    """All that a step's preconditioner takes from the state."""

    own: list[Shifts]
    couplings: dict[tuple[int, int], Coupling]
    charges: dict[tuple[int, int], float]
    minima: list[float]

    @classmethod
    def of(cls, curvatures: Curvatures, own: list[Shifts]) -> "Fit":
        couplings = curvatures.couplings.items()
        return cls(
            own,
            couplings={
                pair: mean._replace(bulk=_MEANS.bulk * mean.bulk) for pair, mean in couplings
            },
            charges={key: quantise(mean, 6) for key, mean in curvatures.charges.items()},
            minima=curvatures.minima,
        )


def linear_shifts(problem: Problem, index: int, spread: Spread) -> Shifts:
    """The paper's operator: the terms in derivatives, linearised about the flat state."""
    field = problem.fields[index]
    flat, own = field.scales.homogeneous, field.quadratic
    gradient = max(whole - part for whole, part in zip(flat.gradient, own.gradient, strict=True))
    return Shifts(
        bulk=0.0,
        gradient=max(gradient, 0.0) / problem.curvature_unit(index, order=1),
        quartic=max(flat.quartic - own.quartic, 0.0) / problem.curvature_unit(index, order=2),
        mobility=flat.mobility / field.mobility_unit,
    )


def fitted_shifts(problem: Problem, index: int, spread: Spread) -> Shifts:
    """Fitted to the present field's pointwise curvatures and its mobility."""
    parts = zip(_MEANS, spread.mean, _DEVIATIONS, spread.deviation, strict=True)
    wanted = Shifts(*(a * mean + b * deviation for a, mean, b, deviation in parts))
    return _bounded(problem, index, spread, wanted._replace(decay=spread.mean.decay))


def stabilising_shifts(problem: Problem, index: int, spread: Spread) -> Shifts:
    """An iteration with inertia diverges where a curvature exceeds 4/3 of its shift."""
    wanted = Shifts(*(share * top for share, top in zip(_MAXIMA, spread.highest, strict=True)))
    return _bounded(problem, index, spread, wanted)


def _bounded(problem: Problem, index: int, spread: Spread, wanted: Shifts) -> Shifts:
    """Rounded, and no lower than the paper's."""
    floor = linear_shifts(problem, index, spread)
    bulk = problem.fields[index].stiffness / problem.curvature_unit(index)
    k2 = (problem.grid.largest_wavenumber * problem.length_unit) ** 2
    sizes = Shifts(bulk=bulk, gradient=bulk / k2, quartic=bulk / k2**2, mobility=1.0)

    def fit(name: str) -> float:
        value, size, lowest = (getattr(shifts, name) for shifts in (wanted, sizes, floor))
        return float(size * quantise(value / size, 6) if math.isfinite(value) else lowest)

    return Shifts(
        bulk=max(fit("bulk"), 0.0),
        gradient=max(fit("gradient"), floor.gradient),
        quartic=max(fit("quartic"), floor.quartic),
        mobility=fit("mobility"),
        decay=max(quantise(wanted.decay, 6), 0.0),
    )
