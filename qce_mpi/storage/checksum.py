"""This module computes a checksum of an array that does not depend on how it is distributed.

The checksum is the sum, modulo 2^64, of a hash of each number's bits and global index.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from qce_mpi.parallel.team import Team
from qce_mpi.spectral.blocks import pieces, share, whole, within
from qce_mpi.spectral.grid import Block
from qce_mpi.spectral.tiled import Untiled

MODULUS = 2**64
_SPREAD, _MIX = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xBF58476D1CE4E5B9)


def local_pieces(shape: Sequence[int], team: Team) -> Iterator[Block]:
    """Return the pieces that this rank reads of an array that is only to be checksummed."""
    rows, *others = whole(shape)
    return pieces((share(rows.stop, team.size, team.rank), *others), 2**18)


def block_checksum(values: NDArray | Untiled, block: Block, shape: Sequence[int]) -> int:
    """Return one block's contribution to the checksum of an array of the given `shape`."""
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
    """Sum each checksum over the ranks, in 32-bit halves whose floating-point sums are exact."""
    halves = team.sum([divmod(checksum % MODULUS, 2**32) for checksum in checksums])
    return [(int(high) * 2**32 + int(low)) % MODULUS for high, low in halves]
