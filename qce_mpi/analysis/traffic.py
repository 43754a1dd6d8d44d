"""The messages of one iteration, and what they would cost on more ranks than were measured."""

import math
from typing import NamedTuple

from qce_mpi.spectral.blocks import block_size, share
from qce_mpi.spectral.decomposition import largest_block
from qce_mpi.spectral.grid import Grid
from qce_mpi.spectral.tiling import Tiling


class Load(NamedTuple):
    """What an iteration has to move, whatever the ranks."""

    trips: list[int]  # the number of operands in each round trip
    number_bytes: float  # 4 in single precision, 8 in double, and between them for a mix


class Traffic(NamedTuple):
    """Of rank 0, which has the largest block, in one iteration."""

    bytes: int  # that it sends
    messages: int
    reductions: int
    shared_bytes: int  # that it reads and writes in its neighbours' memory
    barriers: int  # with those neighbours


def count_traffic(
    grid: Grid, process_grid: tuple[int, int], load: Load, neighbours: int = 1
) -> Traffic:
    """The first `neighbours` ranks along x share memory."""
    (px, py), tiling = process_grid, Tiling.of_first_rank(grid, process_grid)
    if px * py == 1:
        return Traffic(bytes=0, messages=0, reductions=0, shared_bytes=0, barriers=0)
    modes_y, width = grid.spectral_shape[1], tiling.width
    sent = shared = 0  # numbers of one operand
    for peer in range(1, px):
        columns = tiling.columns // _share(modes_y, px, 0) * _share(modes_y, px, peer)
        if peer < neighbours:
            shared += 2 * tiling.planes * columns
        else:  # its rows of our tiles, and later our rows of its tiles, with their padding
            sent += _share(grid.shape[0], px, peer) * tiling.tiles * width
            sent += tiling.planes * -(-columns // width) * width
    if py > 1:
        (y, _), (_, z, _) = tiling.plane_shape, tiling.column_shape
        across = y * (grid.spectral_shape[2] - z) + z * (grid.shape[1] - y)
        sent += tiling.planes * across * (2 if grid.periodic[2] else 1)
    size, trips = sum(load.trips) * load.number_bytes, len(load.trips)
    return Traffic(
        bytes=round(sent * size),
        messages=2 * trips * (px - neighbours + (py - 1) * tiling.chunks),
        reductions=1,
        shared_bytes=round(shared * size),
        barriers=2 * trips * (neighbours > 1),
    )


def _share(size: int, parts: int, part: int) -> int:
    return block_size((share(size, parts, part),))


def projected_seconds(
    grid: Grid,
    process_grid: tuple[int, int],
    load: Load,
    *,
    seconds_per_point: float,
    latency: float,
    bandwidth: float,
) -> float:
    """Of one iteration, if nothing overlaps, no link is shared, and no ranks share memory."""
    traffic = count_traffic(grid, process_grid, load)
    hops = traffic.messages + traffic.reductions * math.ceil(math.log2(math.prod(process_grid)))
    computing = seconds_per_point * largest_block(grid, process_grid)
    return computing + hops * latency + traffic.bytes / bandwidth
