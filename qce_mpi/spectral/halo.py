"""A block together with the points that follow it, which other ranks may hold."""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from qce_mpi.spectral.layout import Layout


def following_plane(layout: Layout, values: NDArray, axis: int) -> NDArray | None:
    """The one past the block's end along an axis, which it keeps. None at a wall. Collective."""
    grid, first = layout.grid, np.ascontiguousarray(values.take([0], axis))
    is_split = axis < grid.ndim - 1
    comm = (layout.x_comm, layout.y_comm)[axis] if is_split else MPI.COMM_SELF
    if comm.size > 1:
        before, after = (comm.rank - 1) % comm.size, (comm.rank + 1) % comm.size
        comm.Sendrecv_replace(first, dest=before, source=after)
    return first if grid.periodic[axis] or layout.block[axis].stop < grid.shape[axis] else None


def following_rank(layout: Layout, axis: int) -> int:
    """Return the team's rank whose block has that plane."""
    place = [layout.x_comm.rank, layout.y_comm.rank]
    if axis < layout.grid.ndim - 1:
        place[axis] += 1
    return int(np.ravel_multi_index(place, layout.process_grid, mode="wrap"))


def with_halo(layout: Layout, values: NDArray) -> NDArray:
    """One axis after the other, so that the corners come along. Collective."""
    for axis in range(layout.grid.ndim):
        if (plane := following_plane(layout, values, axis)) is not None:
            values = np.concatenate([values, plane], axis)
    return values
