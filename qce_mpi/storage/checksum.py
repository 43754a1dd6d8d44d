"""A checksum of a distributed array that does not depend on how it is distributed."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from qce_mpi.parallel.team import Team
from qce_mpi.spectral.blocks import pieces, share, whole, within
from qce_mpi.spectral.grid import Block
from qce_mpi.spectral.tiled import Untiled

MODULUS = 2**64
_SPREAD, _MIX = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xBF58476D1CE4E5B9)


def own_pieces(shape: Sequence[int], team: Team) -> Iterator[Block]:
    """Give this rank its part of an array that is read only to be summed."""
    rows, *others = whole(shape)
    return pieces((share(rows.stop, team.size, team.rank), *others), 2**18)


def block_checksum(values: NDArray | Untiled, block: Block, shape: Sequence[int]) -> int:
    """The sum of a hash of each number's bits and global index. Those of the blocks add up."""
    total = 0
    for piece in pieces(block, 2**15):
        mixed = np.zeros((), np.uint64)
        for size, part in zip(shape, piece, strict=True):
            positions = np.arange(part.start, part.stop, dtype=np.uint64)
            mixed = np.add.outer(np.multiply(mixed, np.uint64(size)), positions * _SPREAD)
        mixed ^= values[within(piece, block)].view(f"u{values.dtype.itemsize}")
        mixed ^= mixed >> np.uint64(32)
        mixed *= _MIX
        mixed ^= mixed >> np.uint64(29)
        total += int(mixed.sum())
    return total % MODULUS


def summed_over_ranks(team: Team, checksums: Sequence[int]) -> list[int]:
    """Add them in halves, whose sums are exact as floating-point numbers."""
    halves = team.sum([divmod(checksum % MODULUS, 2**32) for checksum in checksums])
    return [(int(high) * 2**32 + int(low)) % MODULUS for high, low in halves]
