"""This module evaluates any function of the wave vector on the tiles of a spectrum."""

from collections.abc import Callable, Sequence

import numpy as np

from qce_mpi.spectral.grid import Array
from qce_mpi.spectral.tiled import mode_weights, summed_over_axes
from qce_mpi.spectral.tiling import Tiling

OnTile = Callable[[int], Array]  # It returns an array shaped (row, column) for a tile's number.


def on_tiles(tiling: Tiling, function: Callable[[Sequence[Array]], Array]) -> OnTile:
    """Return the function as a symbol, which is zero at k = 0 and in entries that hold no mode.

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
        wave, conjugate = (
            [np.add.outer(table.by_row, table.by_column[tile]) for table in tables]
            for tables in (waves, conjugates)
        )
        is_wave = np.any(wave, axis=0) & (weights.by_column[tile] > 0)
        with np.errstate(all="ignore"):
            return np.where(is_wave, (function(wave) + function(conjugate)) / 2, 0.0)

    return on_tile
