"""In two-phase I/O, neighbouring ranks exchange data so that each reads or writes long runs.

A run is a stretch of numbers that lie side by side in the file. A pencil of a spectrum has runs of
a few hundred bytes, which a parallel file system handles very slowly. So a group of neighbours cuts
the union of its blocks into pieces, and its members take turns to write or read one whole piece.
A rank holds only a few pieces at a time, and talks only to its own group.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from qce_mpi.spectral.blocks import block_size, overlap, pieces, share, within
from qce_mpi.spectral.grid import Block, block_shape
from qce_mpi.spectral.tiled import Untiled

LONG_RUN_BYTES = 2**20  # a usual stripe of a parallel file system
PIECE_BYTES = 2**21
# A rank holds what it sends, what arrives and their union, of one round and the next.
BUFFER_BYTES = 8 * PIECE_BYTES


class Distributed(NamedTuple):
    """This describes a dataset of which each rank holds one block."""

    shape: tuple[int, ...]
    block: Block
    values: NDArray | Untiled  # this rank's block
    dtype: np.dtype  # the type in the file
    line: MPI.Intracomm  # the ranks whose blocks differ from this one in the last divided axis

    @property
    def bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


class Transfer(NamedTuple):
    rank: int
    part: Block


class Round(NamedTuple):
    """This is one rank's work in a round, in which each group member takes at most one piece."""

    held: list[Transfer]  # the parts of this rank's block, and the ranks that take them
    piece: Block | None  # the piece that this rank takes
    parts: list[Transfer]  # the parts of that piece, and the ranks that hold them


def run_length(shape: Sequence[int], block: Block) -> int:
    """Count the numbers in each of a block's runs."""
    return math.prod(block_shape(block)[_first_axis_of_run(shape, block) :])


def run_starts(shape: Sequence[int], block: Block) -> list[int]:
    """Return the index of each run's first number in the flattened dataset."""
    axis = _first_axis_of_run(shape, block)
    starts = np.zeros(1, np.int64)
    for number, (size, part) in enumerate(zip(shape, block, strict=True)):
        indices = np.arange(part.start, part.stop if number < axis else part.start + 1)
        starts = np.add.outer(starts * size, indices).ravel()
    return list(starts.tolist())


def _first_axis_of_run(shape: Sequence[int], block: Block) -> int:
    sizes = block_shape(block)
    return max((axis for axis, size in enumerate(shape) if sizes[axis] < size), default=0)


def rounds(
    shape: Sequence[int], itemsize: int, blocks: Sequence[Block], rank: int
) -> Iterator[Round]:
    """Plan the work of one rank, given the blocks of its whole line. This needs no MPI."""
    longest = max(run_length(shape, block) for block in blocks) * itemsize
    groups = max(len(blocks) // -(-LONG_RUN_BYTES // max(longest, 1)), 1)
    every_group = (range(len(blocks))[share(len(blocks), groups, n)] for n in range(groups))
    group = next(members for members in every_group if rank in members)
    ends = zip(blocks[group[0]], blocks[group[-1]], strict=True)
    union = tuple(slice(first.start, last.stop) for first, last in ends)
    waiting = pieces(union, PIECE_BYTES // itemsize)
    # Each rank begins with another neighbour, so that they do not all send to one at once.
    order = sorted(group, key=lambda other: (other - rank) % len(blocks))
    while taken := dict(zip(group, itertools.islice(waiting, len(group)), strict=False)):
        piece = taken.get(rank)
        held = [Transfer(n, overlap(taken[n], blocks[rank])) for n in order if n in taken]
        parts = [Transfer(n, overlap(piece, blocks[n])) for n in order] if piece else []
        yield Round(_nonempty(held), piece, _nonempty(parts))


def _nonempty(transfers: list[Transfer]) -> list[Transfer]:
    return [transfer for transfer in transfers if block_size(transfer.part)]


def gather_pieces(dataset: Distributed) -> Iterator[tuple[Block, NDArray]]:
    """Yield the pieces that this rank is to write. Every rank of the line must use them all."""
    for held, piece, parts in _rounds_of(dataset):
        outgoing = {
            rank: np.ascontiguousarray(dataset.values[within(part, dataset.block)], dataset.dtype)
            for rank, part in held
        }
        arrived = _exchange(dataset, outgoing, parts)
        if piece is not None and len(parts) == 1:
            yield piece, arrived[parts[0].rank]
        elif piece is not None:
            values = np.empty(block_shape(piece), dataset.dtype)
            for rank, part in parts:
                values[within(part, piece)] = arrived[rank]
            yield piece, values


def scatter_pieces(dataset: Distributed, read: Callable[[Block], NDArray]) -> None:
    """Fill this rank's block from the pieces that its group reads. `read` must not raise."""
    for held, piece, parts in _rounds_of(dataset):
        outgoing = {}
        if piece is not None:
            values = read(piece)
            outgoing = {
                rank: np.ascontiguousarray(values[within(part, piece)], dataset.dtype)
                for rank, part in parts
            }
        arrived = _exchange(dataset, outgoing, held)
        for rank, part in held:
            dataset.values[within(part, dataset.block)] = arrived[rank]


def _rounds_of(dataset: Distributed) -> Iterator[Round]:
    blocks = dataset.line.allgather(dataset.block)
    return rounds(dataset.shape, dataset.dtype.itemsize, blocks, dataset.line.rank)


def _exchange(
    dataset: Distributed, outgoing: dict[int, NDArray], expected: list[Transfer]
) -> dict[int, NDArray]:
    """Send each array to its rank, and return the arrays that arrive, keyed by sender."""
    line = dataset.line
    arrived = {
        rank: outgoing[rank] if rank == line.rank else np.empty(block_shape(part), dataset.dtype)
        for rank, part in expected
    }
    requests = [line.Irecv(array, rank) for rank, array in arrived.items() if rank != line.rank]
    requests += [line.Isend(array, rank) for rank, array in outgoing.items() if rank != line.rank]
    MPI.Request.Waitall(requests)
    return arrived


class DeferredFailure:
    """This defers a rank's I/O error, since its neighbours are waiting to exchange data."""

    def __init__(self) -> None:
        self.error: Exception | None = None

    def attempt(self, action: Callable[..., object], *arguments: object) -> None:
        """Call `action`, unless an earlier call has failed."""
        if self.error is None:
            try:
                action(*arguments)
            except Exception as error:
                self.error = error

    def raise_now(self) -> None:
        if self.error is not None:
            raise self.error
