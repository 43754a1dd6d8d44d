"""This module cuts a rank's blocks into pieces that fit the cache. It needs no MPI.

A spectrum is a matrix of real numbers, with a row for each mode along x and a column for each
number of this rank's other modes. It is stored in tiles of whole columns, shaped (tile, row,
column) and padded with zeros, so that the x stage and the passes over modes read it from memory
only once. The grid points are visited in chunks of whole planes of constant x.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from qce_mpi.kernels.code import MOST_LANES
from qce_mpi.parallel.buffers import rounded_up
from qce_mpi.spectral.blocks import share
from qce_mpi.spectral.grid import Block, Grid, block_shape

# So many numbers are handled at once. They fit the L2 cache, except for pencils.
TILE_NUMBERS = 2**15
SLAB_CHUNK = 2**14
PENCIL_CHUNK = 2**18  # Each chunk of a pencil is sent as a message, so it is larger.
_MOST_PADDING = 1.01
_BATCH = 16  # transforms that the libraries do side by side


@dataclass(frozen=True)
class Tiling:
    grid: Grid
    process_grid: tuple[int, int]
    block: Block
    spectral_block: Block

    @classmethod
    def of_rank(cls, grid: Grid, process_grid: tuple[int, int], position: tuple[int, int]) -> Self:
        """Return the tiling of the rank at this position in the process grid."""
        block = map(share, grid.shape, (*process_grid, 1), (*position, 0))
        spectral_block = map(share, grid.spectral_shape, (1, *process_grid), (0, *position))
        return cls(grid, process_grid, tuple(block), tuple(spectral_block))

    @classmethod
    def of_first_rank(cls, grid: Grid, process_grid: tuple[int, int]) -> Self:
        """Return the tiling of the first rank, which has the largest blocks."""
        return cls.of_rank(grid, process_grid, (0, 0))

    @property
    def first_column_axis(self) -> int:
        """Return 1, or 0 for a 1D grid, which is a single row."""
        return int(self.grid.ndim > 1)

    @property
    def column_axes(self) -> range:
        return range(self.first_column_axis, self.grid.ndim)

    @cached_property
    def is_complex(self) -> bool:
        """Return whether columns come in pairs, of real and imaginary parts."""
        return self.grid.halved_axis in self.column_axes

    @property
    def is_half_complex(self) -> bool:
        """Return whether the rows after the first form such pairs, as when only x is periodic."""
        return self.grid.halved_axis is not None and not self.is_complex

    @cached_property
    def rows(self) -> int:
        return math.prod(self.grid.shape[: self.first_column_axis])

    @property
    def column_shape(self) -> tuple[int, ...]:
        """Return the shape of the modes in a row, with a last axis for the parts of each number."""
        parts = 2 if self.is_complex else 1
        return (*block_shape(self.spectral_block)[self.first_column_axis :], parts)

    @cached_property
    def columns(self) -> int:
        return math.prod(self.column_shape)

    @cached_property
    def width(self) -> int:
        """Return the columns per tile, alike on all ranks: as many as fit, with little padding."""
        columns = self.of_first_rank(self.grid, self.process_grid).columns
        batch = 2 * _BATCH
        if columns <= 2 * batch or self.rows * batch > TILE_NUMBERS:
            batch = MOST_LANES
        batches = max(TILE_NUMBERS // self.rows // batch, 1)
        if columns <= batches * batch:
            return rounded_up(columns, batch)
        widths = range(batches * batch, batches // 3 * batch, -batch)
        return next(
            width
            for width in widths
            if rounded_up(columns, width) <= _MOST_PADDING * rounded_up(columns, widths[-1])
        )

    @cached_property
    def tiles(self) -> int:
        return -(-self.columns // self.width)

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.tiles, self.rows, self.width

    @property
    def row_modes(self) -> np.ndarray:
        """Return each row's index along x in a spectrum."""
        rows = np.arange(self.rows)
        return (rows + 1) // 2 if self.is_half_complex else rows

    @cached_property
    def planes(self) -> int:
        return math.prod(block_shape(self.block)[: self.first_column_axis])

    @cached_property
    def plane_shape(self) -> tuple[int, ...]:
        return block_shape(self.block)[self.first_column_axis :]

    @cached_property
    def chunk_planes(self) -> int:
        """Return the number of planes in a chunk.

        It follows from the global shape, because the ranks of a pencil row must cut alike.
        """
        across = self.process_grid[1]
        plane = max(self.grid.size // self.rows // across, 1)
        planes = max((PENCIL_CHUNK if across > 1 else SLAB_CHUNK) // plane, 1)
        return min(rounded_up(planes, _BATCH) if self.grid.ndim == 2 else planes, self.planes)

    @property
    def chunks(self) -> int:
        return -(-self.planes // self.chunk_planes)

    @property
    def chunk_points(self) -> int:
        return self.chunk_planes * math.prod(self.plane_shape)

    @property
    def chunk_room(self) -> int:
        """Return the number of points in a chunk, including the padding."""
        return rounded_up(self.chunk_points, MOST_LANES)

    @property
    def points(self) -> int:
        return self.planes * math.prod(self.plane_shape)
