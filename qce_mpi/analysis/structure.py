"""The shell-averaged structure factor of a distributed spectrum."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qce_mpi.spectral.grid import Array
from qce_mpi.spectral.layout import Layout
from qce_mpi.spectral.tiled import multiplied_over_axes, summed_over_axes

STRUCTURE_COLUMNS = ("step", "time", "k", "modes", "s")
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


def structure_factor(layout: Layout, tiles: NDArray) -> tuple[Shells, float]:
    """The shells without k = 0, and the share of the squared gradient in the spectrum's tail."""
    grid, tiling, axes = layout.grid, layout.tiling, range(layout.grid.ndim)
    finest = min(grid.wavenumbers(axis)[1] for axis in axes)
    width = max(finest, grid.largest_wavenumber / (2 * max(grid.shape)))
    count = int(grid.largest_wavenumber / width) + 2
    squares = summed_over_axes(tiling, {a: grid.wavenumbers(a) ** 2 for a in axes})
    weights = multiplied_over_axes(tiling, {a: grid.weights(a) for a in axes})
    phases = {a: abs(grid.wavenumbers(a)) * grid.spacing[a] for a in axes}
    resolved = multiplied_over_axes(
        tiling, {a: np.where(phases[a] < _TAIL_FROM * np.pi, 1.0, 0.0) for a in axes}
    )
    # A stored cosine stands for its mirror images too, but the box has only one such mode. In a
    # half-complex spectrum a mode has two rows, unless it is its own image.
    rows_of_mode = np.bincount(tiling.row_modes)[tiling.row_modes]
    modes_a_weight = 0.5 ** grid.periodic.count(False) / rows_of_mode[:, None]
    columns = slice(None, None, 1 + tiling.is_complex)
    sums, gradient, tail = np.zeros((3, count)), 0.0, 0.0
    for index, tile in enumerate(tiles):
        k2 = np.add.outer(squares.by_row, squares.by_column[index, columns])
        weight = np.outer(weights.by_row, weights.by_column[index, columns]) * (k2 > 0)
        power = np.square(tile)
        power = weight * (power[:, ::2] + power[:, 1::2] if tiling.is_complex else power)
        k, modes = np.sqrt(k2), weight * modes_a_weight
        # The small excess settles a mode on the border of two shells alike in any units.
        shell = (k / width + 0.500001).astype(np.intp).ravel()
        for row, values in enumerate((modes, modes * k, power)):
            sums[row] += np.bincount(shell, values.ravel(), count)
        power *= k2
        gradient += power.sum()
        tail += power[np.outer(resolved.by_row, resolved.by_column[index, columns]) == 0].sum()
    sums = layout.team.sum(sums)
    gradient, tail = layout.team.sum([gradient, tail]).tolist()
    modes, k_sums, powers = sums[:, sums[0] > 0]
    return Shells(k_sums / modes, modes, grid.volume * powers / modes), tail / (gradient or 1.0)
