"""Linearises the terms about a homogeneous state, for `dispersion` and the checks of a job.

A small wave of the fields grows as du/dt = (reaction - mobility @ stiffness) u.
"""

import numpy as np

from qce_mpi.model.linear import Linearisation
from qce_mpi.spectral.grid import Array


class Jacobian:
    """`waves` is shaped (axis, wave), and the three matrices (wave, field, field).

    `stiffness` is the derivative of mu by the fields, `mobility` that of -du/dt by mu, and
    `reaction` that of du/dt by the fields at a fixed mu. `potentials` is the homogeneous mu.
    """

    def __init__(self, state: Linearisation, waves: Array) -> None:
        self.state, self.waves, count = state, waves, len(state.model.fields)
        self.k2 = np.square(waves).sum(axis=0)
        shape = (3, len(self.k2), count, count)
        self.stiffness, self.mobility, self.reaction = np.zeros(shape, complex)
        self.potentials = np.zeros(count)

    def growth_rates(self) -> Array:
        """Return the real parts of the eigenvalues, shaped (wave, field), from the largest down."""
        matrices = np.nan_to_num(self.reaction - self.mobility @ self.stiffness)
        return np.sort(np.linalg.eigvals(matrices).real, axis=1)[:, ::-1]
