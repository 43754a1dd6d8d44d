"""NumPy's view of a tiled spectrum: tables over its modes, and its numbers in natural order."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qce_mpi.spectral.grid import Array, Block, block_shape
from qce_mpi.spectral.tiling import Tiling


class Table(NamedTuple):
    """A sum or product over the axes, kept as x's part and the others' part."""

    by_row: Array
    by_column: Array  # shaped (tile, column), and zero in the padding


def summed_over_axes(tiling: Tiling, by_axis: dict[int, Array]) -> Table:
    """`by_axis` has a value for every mode of some axes."""
    return _combined(tiling, by_axis, np.add)


def multiplied_over_axes(tiling: Tiling, by_axis: dict[int, Array]) -> Table:
    return _combined(tiling, by_axis, np.multiply)


def mode_weights(tiling: Tiling) -> Table:
    """How many modes each entry stands for, as a product.

    It is zero in the padding, and for the imaginary part of a mode that is its own conjugate. A
    transform leaves round-off in those entries, and the grid points never see it, so it would grow
    unchecked. Where x is periodic, a column's conjugates are in other rows: see `symmetry`.
    """
    grid = tiling.grid
    weights = multiplied_over_axes(tiling, {a: grid.weights(a) for a in range(grid.ndim)})
    if tiling.is_complex and (grid.ndim == 1 or not grid.periodic[0]):
        periodic = (axis for axis in tiling.column_axes if grid.periodic[axis])
        sizes = summed_over_axes(tiling, {a: abs(grid.derivative_wavenumbers(a)) for a in periodic})
        weights.by_column[:, 1::2][sizes.by_column[:, 1::2] == 0] = 0
    return weights


def clear_unused_entries(tiling: Tiling, spectra: NDArray) -> None:
    """Zero what stands for no mode, in spectra shaped (field, tile, row, column)."""
    tiles, columns = np.nonzero(mode_weights(tiling).by_column == 0)
    spectra[:, tiles, :, columns] = 0


def _combined(tiling: Tiling, by_axis: dict[int, Array], operation: np.ufunc) -> Table:
    by_row = np.full(tiling.rows, operation.identity, np.float64)
    by_column = np.full(tiling.column_shape, operation.identity, np.float64)
    for axis, values in by_axis.items():
        if axis in tiling.column_axes:
            own = values[tiling.spectral_block[axis]]
            by_column = operation(by_column, own.reshape(-1, *[1] * (tiling.grid.ndim - axis)))
        else:
            by_row = operation(by_row, values[tiling.row_modes])
    padded = np.zeros((tiling.tiles, tiling.width))
    padded.reshape(-1)[: tiling.columns] = by_column.ravel()
    return Table(by_row, padded)


class Untiled:
    """One field's tiles as this rank's block of the whole spectrum, to be read or written by rows.

    Where the spectrum is complex, real and imaginary parts alternate along its last axis.
    """

    def __init__(self, tiling: Tiling, tiles: NDArray) -> None:
        self._tiling, self._tiles, self.dtype = tiling, tiles, tiles.dtype
        grid, (*leading, last) = tiling.grid, tiling.spectral_block
        parts = grid.spectral_dtype.itemsize // 8
        self.whole_shape = (*grid.spectral_shape[:-1], parts * grid.spectral_shape[-1])
        self.block: Block = (*leading, slice(parts * last.start, parts * last.stop))
        self.shape = block_shape(self.block)

    def __getitem__(self, rows: slice) -> NDArray:
        tiling = self._tiling
        if tiling.grid.ndim == 1:
            return self._tiles.reshape(-1)[: tiling.columns][rows]
        count = len(range(self.shape[0])[rows])
        result = np.zeros((count, tiling.columns, 1 + tiling.is_half_complex), self.dtype)
        whole, rest = divmod(tiling.columns, tiling.width)
        for there, here, part in self._matches(rows):
            target, found = result[there, :, part], self._tiles[:, here].swapaxes(0, 1)
            # Splitting an axis gives a view, so each number is copied once.
            in_whole_tiles = target[:, : whole * tiling.width]
            in_whole_tiles.reshape(len(target), whole, tiling.width)[...] = found[:, :whole]
            target[:, whole * tiling.width :] = found[:, -1, :rest]
        return result.reshape(count, *self.shape[1:])

    def __setitem__(self, rows: slice, values: NDArray) -> None:
        tiling = self._tiling
        if tiling.grid.ndim == 1:
            self._tiles.reshape(-1)[: tiling.columns][rows] = values
            return
        values = values.reshape(len(values), tiling.columns, -1)
        for there, here, part in self._matches(rows):
            chosen = values[there, :, part]
            padded = np.zeros((len(chosen), tiling.tiles, tiling.width), self.dtype)
            padded.reshape(-1, math.prod(padded.shape[1:]))[:, : tiling.columns] = chosen
            self._tiles[:, here] = padded.swapaxes(0, 1)

    def _matches(self, rows: slice) -> list[tuple[slice, slice, int]]:
        """Which of these natural rows are which rows of the tiles, for each part of a number."""
        start, stop, _ = rows.indices(self.shape[0])
        if not self._tiling.is_half_complex:
            return [(slice(None), slice(start, stop), 0)]
        # Mode m is in rows 2m - 1 and 2m. The mean and the Nyquist mode have no imaginary part.
        first = max(start, 1)
        paired = max(min(stop, (self._tiling.rows + 1) // 2), first)
        matches = [
            (slice(first - start, None), slice(2 * first - 1, max(2 * stop - 1, 0), 2), 0),
            (slice(first - start, paired - start), slice(2 * first, 2 * paired, 2), 1),
        ]
        return matches + [(slice(0, 1), slice(0, 1), 0)] * (start == 0 < stop)
