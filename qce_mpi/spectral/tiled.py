"""This module shows a tiled spectrum to NumPy, as tables over its modes or in natural order."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qce_mpi.spectral.blocks import whole
from qce_mpi.spectral.grid import Array, Block, block_shape
from qce_mpi.spectral.tiling import Tiling


class SeparableTable(NamedTuple):
    """This table is a sum or product over the axes, kept as x's part and the other axes' part."""

    by_row: Array
    by_column: Array  # shaped (tile, column), and zero in the padding


def summed_over_axes(tiling: Tiling, by_axis: dict[int, Array]) -> SeparableTable:
    """Return the table of sums of `by_axis`, which has a value for every mode of some axes."""
    return _combined(tiling, by_axis, np.add)


def multiplied_over_axes(tiling: Tiling, by_axis: dict[int, Array]) -> SeparableTable:
    return _combined(tiling, by_axis, np.multiply)


def mode_weights(tiling: Tiling) -> SeparableTable:
    """Return how many modes each entry stands for, as a product of its row's and column's weights.

    A weight is zero in the padding, and for the imaginary part of a mode that is its own conjugate.
    A transform leaves round-off in those entries. The grid points never see it, so it would grow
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
    """Zero the entries that stand for no mode, in spectra shaped (field, tile, row, column)."""
    tiles, columns = np.nonzero(mode_weights(tiling).by_column == 0)
    spectra[:, tiles, :, columns] = 0


def _combined(tiling: Tiling, by_axis: dict[int, Array], operation: np.ufunc) -> SeparableTable:
    by_row = np.full(tiling.rows, operation.identity, np.float64)
    by_column = np.full(tiling.column_shape, operation.identity, np.float64)
    for axis, values in by_axis.items():
        if axis in tiling.column_axes:
            local = values[tiling.spectral_block[axis]]
            by_column = operation(by_column, local.reshape(-1, *[1] * (tiling.grid.ndim - axis)))
        else:
            by_row = operation(by_row, values[tiling.row_modes])
    padded = np.zeros((tiling.tiles, tiling.width))
    padded.reshape(-1)[: tiling.columns] = by_column.ravel()
    return SeparableTable(by_row, padded)


class Untiled:
    """This view reads and writes one field's tiles as pieces of this rank's block of the spectrum.

    A piece may cut the first two axes. Where the spectrum is complex, real and imaginary parts
    alternate along its last axis.
    """

    def __init__(self, tiling: Tiling, tiles: NDArray) -> None:
        self._tiling, self._tiles, self.dtype = tiling, tiles, tiles.dtype
        grid = tiling.grid
        *leading, last = tiling.spectral_block
        parts = grid.spectral_dtype.itemsize // 8
        self.whole_shape = (*grid.spectral_shape[:-1], parts * grid.spectral_shape[-1])
        self.block: Block = (*leading, slice(parts * last.start, parts * last.stop))
        self.shape = block_shape(self.block)

    def __getitem__(self, piece: Block | slice) -> NDArray:
        piece = self._completed(piece)
        values = np.zeros(block_shape(piece), self.dtype)
        for natural, tiled in self._views(piece, values):
            natural[...] = tiled
        return values

    def __setitem__(self, piece: Block | slice, values: NDArray) -> None:
        for natural, tiled in self._views(self._completed(piece), values):
            tiled[...] = natural

    def _completed(self, piece: Block | slice) -> Block:
        given = piece if isinstance(piece, tuple) else (piece,)
        parts = (*given, *whole(self.shape)[len(given) :])
        return tuple(slice(*part.indices(n)[:2]) for part, n in zip(parts, self.shape, strict=True))

    def _views(self, piece: Block, values: NDArray) -> Iterator[tuple[NDArray, NDArray]]:
        """Pair the parts of `values` with the parts of the tiles that have the same numbers."""
        rows, span = (slice(0, 1), *piece) if len(piece) == 1 else piece[:2]
        first = span.start * math.prod(self.shape[2:])
        values = values.reshape(rows.stop - rows.start, -1)
        parts = 2 if self._tiling.is_half_complex else 1
        for natural_rows, tile_rows, part in self._matches(rows):
            skipped = (part - first) % parts
            left = values[natural_rows, skipped::parts]
            for tiles, columns in self._segments((first + skipped) // parts, left.shape[1]):
                tiled = self._tiles[tiles, tile_rows, columns].swapaxes(0, 1)
                count = tiled.shape[1] * tiled.shape[2]
                # Splitting an axis gives a view, so each number is copied once.
                yield left[:, :count].reshape(tiled.shape), tiled
                left = left[:, count:]

    def _segments(self, first: int, count: int) -> Iterator[tuple[slice, slice]]:
        """Find consecutive columns: the end of one tile, whole tiles, and the start of another."""
        width = self._tiling.width
        while count:
            tile, column = divmod(first, width)
            tiles = max(count // width, 1) if column == 0 else 1
            columns = min(count, width - column)
            yield slice(tile, tile + tiles), slice(column, column + columns)
            first += tiles * columns
            count -= tiles * columns

    def _matches(self, rows: slice) -> list[tuple[slice, slice, int]]:
        """Pair these natural rows with rows of the tiles, for the real and the imaginary part.

        If x is half-complex, mode m is in rows 2m - 1 and 2m. The mean and the Nyquist mode have no
        imaginary part.
        """
        start, stop = rows.start, rows.stop
        if not self._tiling.is_half_complex:
            return [(slice(None), slice(start, stop), 0)]
        first = max(start, 1)
        paired = max(min(stop, (self._tiling.rows + 1) // 2), first)
        matches = [
            (slice(first - start, None), slice(2 * first - 1, max(2 * stop - 1, 0), 2), 0),
            (slice(first - start, paired - start), slice(2 * first, 2 * paired, 2), 1),
        ]
        if start == 0 and stop > 0:
            matches.append((slice(0, 1), slice(0, 1), 0))
        return matches
