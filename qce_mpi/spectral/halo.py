"""This module extends a block by the points that follow it, which other ranks may hold."""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from qce_mpi.spectral.layout import Layout


def following_plane(layout: Layout, values: NDArray, axis: int) -> NDArray | None:
    """Return the plane just past the block's end along an axis, or None at a wall.

    The plane keeps that axis, with length one. This call is collective.
    """
    grid = layout.grid
    first = np.ascontiguousarray(values.take([0], axis))
    is_split = axis < grid.ndim - 1
    comm = (layout.x_comm, layout.y_comm)[axis] if is_split else MPI.COMM_SELF
    if comm.size > 1:
        before, after = (comm.rank - 1) % comm.size, (comm.rank + 1) % comm.size
        comm.Sendrecv_replace(first, dest=before, source=after)
    return first if grid.periodic[axis] or layout.block[axis].stop < grid.shape[axis] else None


def following_rank(layout: Layout, axis: int) -> int:
    """Return the team's rank whose block holds the plane that `following_plane` returns."""
    position = [layout.x_comm.rank, layout.y_comm.rank]
    if axis < layout.grid.ndim - 1:
        position[axis] += 1
    return int(np.ravel_multi_index(position, layout.process_grid, mode="wrap"))


def with_halo(layout: Layout, values: NDArray) -> NDArray:
    """Return the block with the following plane appended along each axis.

    The axes are extended in turn, so that the corners are included. This call is collective.
    """
    for axis in range(layout.grid.ndim):
        if (plane := following_plane(layout, values, axis)) is not None:
            values = np.concatenate([values, plane], axis)
    return values
