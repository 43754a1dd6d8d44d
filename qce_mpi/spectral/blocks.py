"""This module does arithmetic on blocks, which are boxes of array indices. It needs no MPI."""

import math
from collections.abc import Iterator, Sequence

from qce_mpi.spectral.grid import Block, block_shape


def whole(shape: Sequence[int]) -> Block:
    return tuple(slice(0, n) for n in shape)


def share(size: int, parts: int, part: int) -> slice:
    """Divide an axis as mpi4py-fft does, which makes the first parts the longer ones."""
    least, longer = divmod(size, parts)
    start = part * least + min(part, longer)
    return slice(start, start + least + (part < longer))


def block_size(block: Block) -> int:
    return math.prod(block_shape(block))


def overlap(first: Block, second: Block) -> Block:
    """Return the indices that both have, which may be none."""
    starts = (max(a.start, b.start) for a, b in zip(first, second, strict=True))
    stops = (min(a.stop, b.stop) for a, b in zip(first, second, strict=True))
    return tuple(slice(start, max(start, stop)) for start, stop in zip(starts, stops, strict=True))


def within(part: Block, block: Block) -> Block:
    """Count a part's indices from the corner of a block that contains it."""
    return tuple(
        slice(inner.start - outer.start, inner.stop - outer.start)
        for inner, outer in zip(part, block, strict=True)
    )


def pieces(block: Block, most: int = 2**16) -> Iterator[Block]:
    """Cut a block into pieces of about `most` numbers, in the order of their indices.

    They keep temporaries small. A piece has whole planes if one fits, and is otherwise a part of
    one plane. The third axis is never cut.
    """
    if block_size(block) == 0:
        return
    rows, *others = block
    plane = block_size(tuple(others))
    if plane <= most:
        for part in _cut(rows, most // plane):
            yield (part, *others)
        return
    columns, *last = others
    for row in _cut(rows, 1):
        for part in _cut(columns, max(most // block_size(tuple(last)), 1)):
            yield (row, part, *last)


def _cut(indices: slice, most: int) -> Iterator[slice]:
    """Cut into equal parts, so that none is much shorter than the others."""
    size = indices.stop - indices.start
    count = -(-size // most)
    for number in range(count):
        part = share(size, count, number)
        yield slice(indices.start + part.start, indices.start + part.stop)
