"""What is measured on the distributed field during a run."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qce_mpi.analysis.structure import Shells, structure_factor
from qce_mpi.model.model import Model
from qce_mpi.model.phases import find_phases
from qce_mpi.model.scales import Scales
from qce_mpi.spectral.grid import Array
from qce_mpi.spectral.layout import Layout, row_chunks
from qce_mpi.stepping.state import Progress

# A tanh profile reaches this at a spacing of about 1.4 epsilon.
_WORST_TAIL = 0.02


class Measurement(NamedTuple):
    """A row of analysis.csv."""

    step: int
    time: float
    length_moment: float  # 2 pi over the structure factor's first moment
    length_energy: float  # the volume for each unit of interface
    excess_energy: float  # over that of the two phases without interfaces
    phase_fraction: float  # of the points above the midpoint of the phases
    u_min: float
    u_max: float
    tail: float


class Measurer:
    def __init__(self, layout: Layout, model: Model, scales: Scales, mean: float) -> None:
        self._layout, self._scales, self._mean = layout, scales, mean
        self._phases = find_phases(model, scales.spinodal) if scales.spinodal else None

    def measure(self, now: Progress, u: Array, spectrum: NDArray) -> tuple[Measurement, Shells]:
        grid, team, phases = self._layout.grid, self._layout.team, self._phases
        shells, tail = structure_factor(self._layout, spectrum)
        middle = self._mean if phases is None else phases.middle
        above = team.sum(sum(np.count_nonzero(u[rows] > middle) for rows in row_chunks(u.shape)))
        highest, lowest = team.max([u.max(), -u.min()]).tolist()
        excess = length = math.nan
        if phases is not None:
            excess = now.energy - grid.volume * phases.separated_energy(self._mean)
            length = phases.surface_tension * grid.volume / excess if excess > 0 else math.nan
        row = Measurement(
            step=now.step,
            time=now.time,
            length_moment=2 * math.pi / shells.first_moment,
            length_energy=length,
            excess_energy=excess,
            phase_fraction=float(above) / grid.size,
            u_min=-lowest,
            u_max=highest,
            tail=tail,
        )
        return row, shells

    def is_under_resolved(self, now: Progress, row: Measurement) -> bool:
        """Only once there are interfaces: the noise of a start says nothing about them."""
        scales = self._scales
        has_interfaces = row.u_max - row.u_min > scales.field and now.time > 10 * (scales.time or 0)
        return has_interfaces and now.step > 0 and row.tail > _WORST_TAIL
