"""A checksum of a distributed array that does not depend on how it is distributed."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from qce_mpi.parallel.team import Team
from qce_mpi.spectral.grid import Block
from qce_mpi.spectral.layout import row_chunks
from qce_mpi.spectral.tiled import Untiled

MODULUS = 2**64
_SPREAD, _MIX = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xBF58476D1CE4E5B9)


def share_of_rows(shape: Sequence[int], team: Team) -> Block:
    """This rank's part of an array that is read only to be summed."""
    rows, *others = shape
    own = slice(rows * team.rank // team.size, rows * (team.rank + 1) // team.size)
    return (own, *(slice(0, n) for n in others))


def block_checksum(values: NDArray | Untiled, block: Block, shape: Sequence[int]) -> int:
    """The sum of a hash of each number's bits and global index. Those of the blocks add up."""
    total, first_rows = 0, np.arange(block[0].start, block[0].stop, dtype=np.uint64)
    # The index is linear in the position, so the share of the later axes is the same in each row.
    in_row = np.zeros(1, np.uint64)
    for size, part in zip(shape[1:], block[1:], strict=True):
        positions = np.arange(part.start, part.stop, dtype=np.uint64)
        in_row = np.add.outer(in_row * np.uint64(size), positions * _SPREAD).ravel()
    first_rows *= np.uint64(math.prod(shape[1:]) * int(_SPREAD) % MODULUS)
    for rows in row_chunks(values.shape, 2**15):
        mixed = np.add.outer(first_rows[rows], in_row)
        mixed ^= values[rows].view(f"u{values.dtype.itemsize}").reshape(mixed.shape)
        mixed ^= mixed >> np.uint64(32)
        mixed *= _MIX
        mixed ^= mixed >> np.uint64(29)
        total += int(mixed.sum())
    return total % MODULUS
