"""The solver's diagonal operator, derived from the energy."""

import math

from qce_mpi.model.model import FlatState
from qce_mpi.model.scales import Scales
from qce_mpi.model.split import Split
from qce_mpi.spectral.grid import Array, Grid
from qce_mpi.stepping.rounding import coarsely

Shifts = tuple[float, float, float, float]

# Each shift is so many means plus so many deviations of what it stands in for, as measured best.
_MEANS = (1.2, 1.0, 1.0, 1.0)
_DEVIATIONS = (0.2, 0.5, 0.5, 0.0)


def linear_shifts(split: Split, flat: FlatState) -> Shifts:
    """The paper's operator: the terms in derivatives, linearised about the flat state."""
    pointwise = max(total - own for total, own in zip(flat.gradient, split.gradient, strict=True))
    return 0.0, max(pointwise, 0.0), max(flat.quartic - split.quartic, 0.0), flat.mobility


def fitted_shifts(
    split: Split, scales: Scales, grid: Grid, mean: Array, deviation: Array
) -> Shifts:
    """Constants that stand in for the present field's pointwise curvatures and its mobility."""
    floor = linear_shifts(split, scales.flat)
    wanted = mean * _MEANS + deviation * _DEVIATIONS
    stiffness, k2 = largest_stiffness(grid, scales), grid.largest_wavenumber**2
    units = stiffness, stiffness / k2, stiffness / k2**2, scales.flat.mobility or 1.0
    s0, s1, s2, mobility = (
        unit * coarsely(value / unit, 6) if math.isfinite(value) else fallback
        for value, unit, fallback in zip(wanted, units, floor, strict=True)
    )
    return max(s0, 0.0), max(s1, floor[1]), max(s2, floor[2]), mobility


def largest_stiffness(grid: Grid, scales: Scales) -> float:
    flat, k2 = scales.flat, grid.largest_wavenumber**2
    bulk = max(abs(flat.curvature), 2 * scales.energy_density / scales.field**2)
    return bulk + max(map(abs, flat.gradient)) * k2 + abs(flat.quartic) * k2**2 or 1.0


def fastest_rate(grid: Grid, scales: Scales) -> float:
    """About the decay rate of the shortest wave."""
    mobility = scales.flat.mobility or 1.0
    return mobility * grid.largest_wavenumber**2 * largest_stiffness(grid, scales)
