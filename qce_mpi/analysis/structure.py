"""The shell-averaged structure factor of a distributed spectrum."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qce_mpi.spectral.grid import Array
from qce_mpi.spectral.layout import Layout, row_chunks

_TAIL_FROM = 2 / 3  # of an axis's Nyquist wavenumber


class Shells(NamedTuple):
    """The sum of modes * s, over the box's volume, is the field's variance."""

    k: Array  # the mean over the shell
    modes: Array
    s: Array

    @property
    def first_moment(self) -> float:
        total = float(self.s.sum())
        return float((self.k * self.s).sum()) / total if total > 0 else math.nan


def structure_factor(layout: Layout, spectrum: NDArray) -> tuple[Shells, float]:
    """The shells without k = 0, and the share of the squared gradient in the spectrum's tail."""
    grid, axes = layout.grid, range(layout.grid.ndim)
    finest = min(grid.wavenumbers(axis)[1] for axis in axes)
    width = max(finest, grid.largest_wavenumber / (2 * max(grid.shape)))
    count = int(grid.largest_wavenumber / width) + 2
    # A stored cosine stands for its mirror images too, but the box has only one such mode.
    images = 2.0 ** grid.periodic.count(False)
    tables = [
        (
            layout.modes(axis, grid.wavenumbers(axis) ** 2),
            layout.modes(axis, grid.weights(axis)),
            layout.modes(
                axis, abs(grid.wavenumbers(axis)) * grid.spacing[axis] < _TAIL_FROM * np.pi
            ),
        )
        for axis in axes
    ]
    sums = np.zeros((4, count))
    for rows in row_chunks(spectrum.shape):
        k2, weight, is_resolved = (table[rows] for table in tables[0])
        for more_k2, more_weight, more_resolved in tables[1:]:
            k2, weight, is_resolved = (
                k2 + more_k2,
                weight * more_weight,
                is_resolved & more_resolved,
            )
        k, weight = np.sqrt(k2), weight * (k2 > 0)
        # The small excess settles a mode on the border of two shells alike in any units.
        shell = (k / width + 0.500001).astype(np.intp).ravel()
        power = weight * (spectrum[rows].real ** 2 + spectrum[rows].imag ** 2)
        for row, values in enumerate((weight / images, weight / images * k, power)):
            sums[row] += np.bincount(shell, values.ravel(), count)
        sums[3, :2] += (k2 * power).sum(), (k2 * power)[~is_resolved].sum()
    sums = layout.team.sum(sums)
    modes, k_sums, powers = sums[:3, sums[0] > 0]
    gradient, tail = sums[3, :2].tolist()
    return Shells(k_sums / modes, modes, grid.volume * powers / modes), tail / (gradient or 1.0)
