"""initial.smooth: a Gaussian blur of a distributed field."""

import numpy as np

from qce_mpi.kernels.steps import Step
from qce_mpi.parallel.buffers import DOUBLE
from qce_mpi.spectral.grid import Array, Grid
from qce_mpi.spectral.operand import Operand
from qce_mpi.spectral.tiled import multiplied_over_axes
from qce_mpi.spectral.transform import Transform

_IMAGES = 12  # of a mode, which suffice down to a tenth of a spacing


def blurred(field: Array, width: float, transform: Transform) -> Array:
    """Collective. It keeps the mean, and stays within the field's range."""
    grid, team, tiling = transform.layout.grid, transform.layout.team, transform.layout.tiling
    highest, lowest = team.max([field.max(), -field.min()]).tolist()
    route, result = transform.route((Operand(0),), DOUBLE), np.array(field, order="C")
    damping = multiplied_over_axes(tiling, {a: _damping(grid, a, width) for a in range(grid.ndim)})

    def chunk(number: int) -> Array:
        return result.reshape(-1)[number * tiling.chunk_points :][: tiling.chunk_points]

    def take(number: int) -> None:
        route.points[0, : chunk(number).size] = chunk(number)

    def damp(tile: int) -> None:
        route.modes[0, tile] *= np.outer(
            damping.by_row / grid.transform_gain, damping.by_column[tile]
        )

    def give(number: int) -> None:
        np.clip(route.points[0, : chunk(number).size], -lowest, highest, out=chunk(number))

    route.modes[...] = 0  # for the padding
    route.visiting_points([Step("output", take)], arrive=False)()
    route.leaving_modes([Step("output", damp)], coming_from=route)()
    route.visiting_points([Step("output", give)], leave=False)()
    return result


def _damping(grid: Grid, axis: int, width: float) -> Array:
    """The spectrum of a Gaussian that is sampled at the points. A cut-off one would ring."""
    spacing = grid.spacing[axis]
    images = 2 * np.pi / spacing * np.arange(-_IMAGES, _IMAGES + 1)
    k = grid.wavenumbers(axis)[:, None] + images
    sums: Array = np.exp(-((k * max(width, spacing / 10)) ** 2) / 2).sum(axis=1)
    return sums / sums[0]
