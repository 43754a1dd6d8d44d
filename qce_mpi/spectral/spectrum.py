"""Works with a distributed field in plain NumPy, wherever speed does not matter.

    blurred = to_modes(field, transform).times(gaussian).to_grid()

A field is this rank's block of the grid. Every call that transforms is collective.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from qce_mpi.kernels.steps import Step
from qce_mpi.parallel.buffers import DOUBLE
from qce_mpi.spectral.grid import Array
from qce_mpi.spectral.operand import Operand
from qce_mpi.spectral.symbols import OnTile
from qce_mpi.spectral.tiled import clear_unused_entries
from qce_mpi.spectral.tiling import Tiling
from qce_mpi.spectral.transform import Transform


def chunk_of(field: Array, tiling: Tiling, number: int) -> Array:
    return field.reshape(-1)[number * tiling.chunk_points :][: tiling.chunk_points]


@dataclass(frozen=True)
class Spectrum:
    """`tiles` has a field's coefficients, shaped (tile, row, column).

    The `symbols` multiply them only on their way to the grid, so a product takes no memory.
    """

    tiles: Array
    transform: Transform
    symbols: tuple[OnTile, ...] = ()

    def times(self, symbol: OnTile) -> Self:
        """`symbols.on_tiles` makes a symbol from any real function of the wave vector."""
        return replace(self, symbols=(*self.symbols, symbol))

    def to_grid(self, out: Array | None = None) -> Array:
        """The mean goes around the transform, so that a large one costs no digits."""
        layout, plan = self.transform.layout, self.transform.plan((Operand(0),), DOUBLE)
        field, mean = np.empty(layout.shape) if out is None else out, np.zeros(1)

        def fill_tile(number: int) -> None:
            tile = plan.modes[0, number]
            tile[...] = self.tiles[number]
            for symbol in self.symbols:
                tile *= symbol(number)
            if number == 0 and layout.holds_mean:
                mean[0], tile[0, 0] = tile[0, 0], 0.0

        def fill_chunk(number: int) -> None:
            chunk = chunk_of(field, layout.tiling, number)
            np.add(plan.points[0, : chunk.size], mean, out=chunk)

        plan.begin_backward([Step("output", fill_tile)])()
        mean[:] = layout.team.sum(mean)
        plan.at_points([Step("output", fill_chunk)], forward=False)()
        return field


def to_modes(
    field: Array, transform: Transform, mean: float | None = None, out: Array | None = None
) -> Spectrum:
    """Give the field's `mean` if it is known already."""
    layout, plan = transform.layout, transform.plan((Operand(0),), DOUBLE)
    field = np.ascontiguousarray(field)
    tiles = np.empty(layout.tiling.shape) if out is None else out
    if mean is None:
        mean = float(layout.team.sum(field.sum())) / layout.grid.size

    def take_chunk(number: int) -> None:
        chunk = chunk_of(field, layout.tiling, number)
        np.subtract(chunk, mean, out=plan.points[0, : chunk.size])

    def fill_tile(number: int) -> None:
        np.divide(plan.modes[0, number], layout.grid.transform_gain, out=tiles[number])

    plan.at_points([Step("output", take_chunk)], backward=False)()
    plan.finish_forward([Step("output", fill_tile)])()
    clear_unused_entries(layout.tiling, tiles[None])
    if layout.holds_mean:
        tiles[0, 0, 0] = mean
    return Spectrum(tiles, transform)
