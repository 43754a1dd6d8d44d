"""The all-to-all between blocks that are whole along x and blocks that are whole along y."""

import math

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray


class Exchange:
    """Moves a batch of fields in one Alltoallv of contiguous blocks.

    `columns` is whole along x, and shaped (x, field, y share, z share). What belongs to this rank
    in both layouts never leaves it. The blocks of the other ranks arrive in a second buffer, and
    `pieces` maps both onto a few planes that are whole along y.
    """

    def __init__(
        self, comm: MPI.Intracomm, rows: slice, shape: tuple[int, ...], y: slice, dtype: np.dtype
    ) -> None:
        self._comm = comm
        self.columns = np.zeros(shape, dtype)
        self._pieces = [(y, self.columns[rows])]
        if comm.size == 1:
            return
        shares = comm.allgather((rows, y))
        row_items = math.prod(shape[1:])
        others = [(r, share) for r, share in enumerate(shares) if r != comm.rank]
        own_rows, fields, trailing = rows.stop - rows.start, shape[1], shape[3:]
        column_counts, plane_counts = np.zeros((2, comm.size), dtype=np.int64)
        for rank, (their_rows, their_y) in others:
            column_counts[rank] = (their_rows.stop - their_rows.start) * row_items
            plane_counts[rank] = own_rows * row_items // shape[2] * (their_y.stop - their_y.start)
        column_starts = [their_rows.start * row_items for their_rows, _ in shares]
        plane_starts = np.cumsum(plane_counts) - plane_counts
        arrivals = np.zeros(plane_counts.sum(), dtype)
        for rank, (_, their_y) in others:
            piece = arrivals[plane_starts[rank] : plane_starts[rank] + plane_counts[rank]]
            self._pieces.append((their_y, piece.reshape(own_rows, fields, -1, *trailing)))
        self._column_side = [self.columns, (column_counts.tolist(), column_starts)]
        self._plane_side = [arrivals, (plane_counts.tolist(), plane_starts.tolist())]

    # The non-blocking form posts all messages at once. Open MPI's blocking one meets each rank in
    # turn, so that every late rank delays all the others.
    def to_planes(self) -> None:
        if self._comm.size > 1:
            self._comm.Ialltoallv(self._column_side, self._plane_side).Wait()

    def to_columns(self) -> None:
        if self._comm.size > 1:
            self._comm.Ialltoallv(self._plane_side, self._column_side).Wait()

    def pieces(self, rows: slice, planes: NDArray) -> list[tuple[NDArray, NDArray]]:
        """Matching views into `planes`, shaped (field, row, y, z), and into the buffers."""
        planes = planes.swapaxes(0, 1)
        if planes.ndim == 2:
            return [(planes, self._pieces[0][1][rows])]
        return [(planes[:, :, y], piece[rows]) for y, piece in self._pieces]
