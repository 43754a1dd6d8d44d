"""This module finds a problem's natural units, so that defaults mean the same in any units.

With the potential's curvature f'' at the centre of the spinodal, the length is sqrt(-kappa / f'').
The time is -length^2 / (M f'') for a conserved field of mobility M, and -1 / (M f'') otherwise.
"""

import functools
import math
from dataclasses import dataclass

from qce_mpi.model.homogeneous import HomogeneousState, homogeneous_state
from qce_mpi.model.model import Model
from qce_mpi.model.spinodal import centre_and_width, nearest_spinodal


@dataclass(frozen=True)
class Scales:
    """For the double well, `field` is 1, `length` epsilon and `energy_density` 1 / epsilon^2."""

    field: float
    energy_density: float
    length: float | None  # It is None without an interface.
    time: float | None  # An interface forms in this time.
    spinodal: tuple[float, float] | None
    homogeneous: HomogeneousState  # The model is linearised about the field's mean.

    @property
    def curvature(self) -> float:
        """Estimate the potential's curvature, in its wells or at the mean, whichever is larger."""
        return max(abs(self.homogeneous.curvature), 2 * self.energy_density / self.field**2)

    @property
    def fastest_wavelength(self) -> float | None:
        """Return the wavelength that grows fastest after a quench to the spinodal's middle."""
        return None if self.length is None else 2 * math.pi * math.sqrt(2) * self.length


@functools.lru_cache(maxsize=16)
def find_scales(model: Model, mean: float, spread: float) -> Scales:
    """Return the scales of a model of one field with this mean and standard deviation."""
    homogeneous = homogeneous_state(model, mean)
    spinodal = nearest_spinodal(model.potential, mean, spread)
    if spinodal is None:
        field = max(abs(mean), spread) or 1.0
        return Scales(field, abs(homogeneous.curvature) * field**2, None, None, None, homogeneous)
    middle, width = centre_and_width(model.potential, spinodal)
    field = math.sqrt(3) * width / 2
    centre = homogeneous_state(model, middle)
    length = time = None
    if centre.kappa > 0 > centre.curvature:
        length = math.sqrt(-centre.kappa / centre.curvature)
        reach = length**2 if model.fields[0].is_conserved else 1.0
        time = -reach / (centre.curvature * centre.mobility) if centre.mobility > 0 else None
    return Scales(field, abs(centre.curvature) * field**2, length, time, spinodal, homogeneous)
