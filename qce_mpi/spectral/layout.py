"""This module says which part of a field and of a spectrum this rank holds."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from mpi4py import MPI
from mpi4py_fft.pencil import Pencil, Subcomm

from qce_mpi.parallel.team import Team
from qce_mpi.spectral.decomposition import choose_process_grid
from qce_mpi.spectral.grid import Array, Block, Grid, block_shape
from qce_mpi.spectral.tiling import Tiling


def row_chunks(shape: Sequence[int], points: int = 2**16) -> Iterator[slice]:
    """Yield slices of axis 0 with about this many points each, to keep temporaries small."""
    rows = max(1, points // (math.prod(shape[1:]) or 1))
    for start in range(0, shape[0] if all(shape) else 0, rows):
        yield slice(start, min(start + rows, shape[0]))


def in_chunks(arrays: Mapping[str, Array], shape: Sequence[int]) -> Iterator[dict[str, Array]]:
    """Broadcast the arrays to `shape`, and yield their views of each of its `row_chunks`."""
    for rows in row_chunks(shape):
        yield {name: np.broadcast_to(array, shape)[rows] for name, array in arrays.items()}


class Layout:
    """A rank holds a field whole along its last axis, and a spectrum whole along its first.

    `line` joins the ranks along the last axis that is divided, in a field and in a spectrum alike.
    """

    def __init__(self, grid: Grid, team: Team, process_grid: Sequence[int] | None = None) -> None:
        self.grid, self.team = grid, team
        self.process_grid = choose_process_grid(grid, team.size, process_grid)
        self._subcomm = Subcomm(team.comm, self.process_grid, reorder=False)
        self.x_comm: MPI.Intracomm = self._subcomm[0]
        self.y_comm: MPI.Intracomm = self._subcomm[1]
        self.line = self.y_comm if self.process_grid[1] > 1 else self.x_comm
        distributed = self._subcomm[: grid.ndim - 1]
        self.block = _block(distributed, grid.shape, whole_axis=grid.ndim - 1)
        self.spectral_block = _block(distributed, grid.spectral_shape, whole_axis=0)
        self.shape = block_shape(self.block)
        self.spectral_shape = block_shape(self.spectral_block)
        self.tiling = Tiling(grid, self.process_grid, self.block, self.spectral_block)
        self.holds_mean = all(part.start == 0 for part in self.spectral_block)

    def close(self) -> None:
        self._subcomm.destroy()

    def coordinates(self) -> list[Array]:
        """Return this rank's points along each axis, shaped to broadcast over its block."""
        return self.grid.coordinates(self.block)


def _block(distributed: Sequence[MPI.Intracomm], shape: Sequence[int], whole_axis: int) -> Block:
    if len(shape) == 1:
        return (slice(0, shape[0]),)
    pencil = Pencil(distributed, shape, whole_axis)
    return tuple(slice(s, s + n) for s, n in zip(pencil.substart, pencil.subshape, strict=True))
