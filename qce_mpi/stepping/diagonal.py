"""The solver's diagonal operator, derived from the energy."""

import math
import os

from qce_mpi.energy.model import FlatState
from qce_mpi.energy.scales import Scales
from qce_mpi.energy.split import Split
from qce_mpi.spectral.grid import Array, Grid
from qce_mpi.stepping.rounding import coarsely

Shifts = tuple[float, float, float, float]
C = [float(x) for x in os.environ.get("SH", "1,0,1,0.5,1,0.5").split(",")]


def linear_shifts(split: Split, flat: FlatState) -> Shifts:
    """The paper's operator: the terms in derivatives, linearised about the flat state."""
    pointwise = max(total - own for total, own in zip(flat.gradient, split.gradient, strict=True))
    return 0.0, max(pointwise, 0.0), max(flat.quartic - split.quartic, 0.0), flat.mobility


def fitted_shifts(
    split: Split, scales: Scales, grid: Grid, mean: Array, deviation: Array
) -> Shifts:
    """Constants that stand in for the pointwise curvatures and the mobility of the present field."""
    floor = linear_shifts(split, scales.flat)
    wanted = [
        C[0] * mean[0] + C[1] * deviation[0],
        C[2] * mean[1] + C[3] * deviation[1],
        mean[2] + 0.5 * deviation[2],
        C[4] * mean[3] + C[5] * deviation[3],
    ]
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
