"""initial.smooth: a Gaussian blur of a distributed field."""

import numpy as np

from qce_mpi.spectral.grid import Array, Grid
from qce_mpi.spectral.symbols import convolved
from qce_mpi.spectral.tiled import multiplied_over_axes
from qce_mpi.spectral.transform import Transform

_IMAGES = 12  # of a mode, which suffice down to a tenth of a spacing


def blurred(field: Array, width: float, transform: Transform) -> Array:
    """Collective. It keeps the mean, and stays within the field's range."""
    grid, team, tiling = transform.layout.grid, transform.layout.team, transform.layout.tiling
    highest, lowest = team.max([field.max(), -field.min()]).tolist()
    damping = multiplied_over_axes(tiling, {a: _damping(grid, a, width) for a in range(grid.ndim)})
    result = convolved(
        field, lambda tile: np.outer(damping.by_row, damping.by_column[tile]), transform
    )
    return np.clip(result, -lowest, highest, out=result)


def _damping(grid: Grid, axis: int, width: float) -> Array:
    """The spectrum of a Gaussian that is sampled at the points. A cut-off one would ring."""
    spacing = grid.spacing[axis]
    images = 2 * np.pi / spacing * np.arange(-_IMAGES, _IMAGES + 1)
    k = grid.wavenumbers(axis)[:, None] + images
    sums: Array = np.exp(-((k * max(width, spacing / 10)) ** 2) / 2).sum(axis=1)
    return sums / sums[0]
