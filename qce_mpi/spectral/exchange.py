"""This module transposes between tiles, which are whole along x, and planes, whole along y.

The ranks of a node keep their tiles in a shared window, and each reads and writes its own planes'
rows there in place. Only ranks on other nodes get messages, with all operands in one.
"""

import math
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from mpi4py.util.dtlib import from_numpy_dtype
from numpy.typing import NDArray

from qce_mpi.errors import QceError
from qce_mpi.parallel import window
from qce_mpi.parallel.buffers import Buffer, Buffers, Pool, pool_bytes
from qce_mpi.spectral.layout import Layout
from qce_mpi.spectral.tiling import Tiling
from qce_mpi.spectral.transform import Demand

_WINDOW_SECONDS = 120
_NO_WINDOW = (
    "MPI could not make the memory that the ranks of a node share. Check `ulimit -a` and the space "
    'in /dev/shm, or set parallel.exchange = "messages".'
)


class Peer(NamedTuple):
    """A peer is a rank in this rank's column of the process grid, and may be this rank itself."""

    rank: int
    first_plane: int
    planes: int
    tiles: int
    columns: int


class Piece(NamedTuple):
    """A piece says where to find one peer's columns of this rank's planes."""

    tiles: NDArray  # (operand, tile, row, column)
    first_row: int
    columns: int


def _tiles(tiling: Tiling, tiles: int, operands: int, precision: np.dtype) -> Buffers:
    return {"tiles": Buffer((operands, tiles, tiling.rows, tiling.width), precision)}


def _messages(tiling: Tiling, tiles: list[int], operands: int, precision: np.dtype) -> Buffers:
    return {
        f"peer {index}": Buffer((operands, count, tiling.planes, tiling.width), precision)
        for index, count in enumerate(tiles)
    }


def window_bytes(tiling: Tiling, demand: Demand) -> int:
    """Return the size of one rank's part of the shared window, which its neighbours map too."""
    return pool_bytes(_tiles(tiling, tiling.tiles, demand.operands, demand.precision))


def exchange_bytes(tiling: Tiling, demand: Demand) -> int:
    """Return the memory that one rank needs if every other rank is on another node."""
    others = [tiling.tiles] * (tiling.process_grid[0] - 1)
    buffers = _messages(tiling, others, demand.operands, demand.precision)
    return window_bytes(tiling, demand) + pool_bytes(buffers)


class Exchange:
    """An exchange owns the memory of the tiles and of the messages, which all plans share."""

    def __init__(self, layout: Layout, demand: Demand) -> None:
        self.comm = layout.x_comm
        self.tiling = tiling = layout.tiling
        self.stopwatch = layout.team.stopwatch
        this_rank = Peer(
            rank=self.comm.rank,
            first_plane=tiling.block[0].start,
            planes=tiling.planes,
            tiles=tiling.tiles,
            columns=tiling.columns,
        )
        self.peers: list[Peer] = self.comm.allgather(this_rank)
        self.resources = ExitStack()
        self.window: window.Window | None = None
        size = self._tile_bytes(this_rank, demand)
        may_share = demand.may_share and self.comm.size > 1
        self.pools: dict[int, Pool] = {}  # the tiles that this rank can address, by peer
        if may_share and window.has_room(layout.team.comm, size):
            # Where only a node's first rank is refused the window, the others wait for ever.
            with layout.team.deadline(_WINDOW_SECONDS, QceError(_NO_WINDOW)):
                self._share(size, demand)
                layout.team.comm.Barrier()
        if self.window is None:
            self.pools[this_rank.rank] = Pool(size)
        # Each rank begins with another peer, so that they do not all send to one at once.
        in_turn = self.peers[this_rank.rank :] + self.peers[: this_rank.rank]
        self.distant = [peer for peer in in_turn if peer.rank not in self.pools]
        tiles = [peer.tiles for peer in self.distant]
        buffers = _messages(tiling, tiles, demand.operands, demand.precision)
        self.message_pool = Pool(pool_bytes(buffers))

    def _tile_bytes(self, peer: Peer, demand: Demand) -> int:
        return pool_bytes(_tiles(self.tiling, peer.tiles, demand.operands, demand.precision))

    def _share(self, size: int, demand: Demand) -> None:
        node = window.node_of(self.comm)
        self.resources.callback(node.Free)
        if node.size == 1:
            return
        try:
            self.window = window.Window(node, size)
        except MPI.Exception:  # A library set up without windows refuses on all ranks alike.
            return
        self.resources.callback(self.window.close)
        for node_rank, rank in enumerate(node.allgather(self.comm.rank)):
            memory = self.window.memory_of(node_rank)
            self.pools[rank] = Pool(self._tile_bytes(self.peers[rank], demand), memory)

    def close(self) -> None:
        self.resources.close()


class Transpose:
    """This is the exchange of one plan. `pieces` are in the order of a plane's columns."""

    def __init__(self, exchange: Exchange, operands: int, precision: np.dtype) -> None:
        self._exchange = exchange
        tiling = exchange.tiling
        this_rank = exchange.peers[exchange.comm.rank]
        pieces = {}
        for rank, pool in exchange.pools.items():
            peer = exchange.peers[rank]
            (tiles,) = pool.arrays(_tiles(tiling, peer.tiles, operands, precision)).values()
            pieces[rank] = Piece(tiles, this_rank.first_plane, peer.columns)
        self.tiles = pieces[this_rank.rank].tiles
        self._backward_messages: list[MPI.Prequest] = []
        self._forward_messages: list[MPI.Prequest] = []
        counts = [peer.tiles for peer in exchange.distant]
        declared = _messages(tiling, counts, operands, precision)
        buffers = exchange.message_pool.arrays(declared).values()
        for peer, buffer in zip(exchange.distant, buffers, strict=True):
            pieces[peer.rank] = Piece(buffer, 0, peer.columns)
            self._connect(peer, buffer)
        self.pieces = [pieces[peer.rank] for peer in exchange.peers]

    def _connect(self, peer: Peer, buffer: NDArray) -> None:
        comm, resources = self._exchange.comm, self._exchange.resources
        operands, tiles, rows, width = self.tiles.shape
        # Messages are counted in rows of a tile, so that no count comes near MPI's limit.
        number = from_numpy_dtype(self.tiles.dtype)
        row = number.Create_contiguous(width).Commit()
        their_rows = row.Create_vector(operands * tiles, peer.planes, rows).Commit()
        here = [self.tiles.reshape(-1)[peer.first_plane * width :], 1, their_rows]
        there = [buffer, math.prod(buffer.shape[:-1]), row]
        backward = [comm.Recv_init(there, peer.rank), comm.Send_init(here, peer.rank)]
        forward = [comm.Recv_init(here, peer.rank), comm.Send_init(there, peer.rank)]
        self._backward_messages += backward
        self._forward_messages += forward
        for datatype in (number, row, their_rows):
            resources.callback(datatype.Free)
        for request in (*backward, *forward):
            resources.callback(request.Free)

    def to_planes(self, with_data: bool) -> None:
        """Transpose backward. Without data, only wait until the peers' tiles may be written."""
        self._exchange_with(self._backward_messages if with_data else [])

    def to_tiles(self, with_data: bool) -> None:
        self._exchange_with(self._forward_messages if with_data else [])

    def _exchange_with(self, messages: list[MPI.Prequest]) -> None:
        self._exchange.stopwatch.charge("other")
        if messages:
            MPI.Prequest.Startall(messages)
        if self._exchange.window is not None:
            self._exchange.window.synchronise()
        if messages:
            MPI.Prequest.Waitall(messages)
        self._exchange.stopwatch.charge("exchange")
