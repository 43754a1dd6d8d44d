"""Any function of the wave vector, on a tile of the spectrum or applied to a field."""

from collections.abc import Callable, Sequence

import numpy as np

from qce_mpi.kernels.steps import Step
from qce_mpi.parallel.buffers import DOUBLE
from qce_mpi.spectral.grid import Array
from qce_mpi.spectral.operand import Operand
from qce_mpi.spectral.tiled import mode_weights, summed_over_axes
from qce_mpi.spectral.tiling import Tiling
from qce_mpi.spectral.transform import Transform

OnTile = Callable[[int], Array]  # shaped (row, column), given a tile's number


def on_tiles(tiling: Tiling, function: Callable[[Sequence[Array]], Array]) -> OnTile:
    """Zero at k = 0, and in the entries that stand for no mode.

    A mode and its conjugate must share one value. Their wave vectors are opposite, but for a
    Nyquist component, whose sign means nothing. So each gets the mean of the two.
    """
    grid, axes = tiling.grid, range(tiling.grid.ndim)
    waves = [summed_over_axes(tiling, {a: grid.wavenumbers(a)}) for a in axes]
    conjugates = [
        summed_over_axes(tiling, {a: grid.wavenumbers(a) - 2 * grid.derivative_wavenumbers(a)})
        for a in axes
    ]
    weights = mode_weights(tiling)

    def on_tile(tile: int) -> Array:
        own, other = (
            [np.add.outer(table.by_row, table.by_column[tile]) for table in tables]
            for tables in (waves, conjugates)
        )
        is_wave = np.any(own, axis=0) & (weights.by_column[tile] > 0)
        with np.errstate(all="ignore"):
            return np.where(is_wave, (function(own) + function(other)) / 2, 0.0)

    return on_tile


def convolved(field: Array, factors: OnTile, transform: Transform) -> Array:
    """This rank's block of the field whose coefficients are multiplied by these. Collective."""
    tiling, gain = transform.layout.tiling, transform.layout.grid.transform_gain
    plan, result = transform.plan((Operand(0),), DOUBLE), np.array(field, order="C")

    def chunk(number: int) -> Array:
        return result.reshape(-1)[number * tiling.chunk_points :][: tiling.chunk_points]

    def take(number: int) -> None:
        plan.points[0, : chunk(number).size] = chunk(number)

    def multiply(tile: int) -> None:
        plan.modes[0, tile] *= factors(tile) / gain

    def give(number: int) -> None:
        chunk(number)[...] = plan.points[0, : chunk(number).size]

    plan.at_points([Step("output", take)], backward=False)()
    plan.begin_backward([Step("output", multiply)], after=plan)()
    plan.at_points([Step("output", give)], forward=False)()
    return result
