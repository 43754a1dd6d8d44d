"""The messages of one iteration, and what they would cost on more ranks than were measured."""

import math
from typing import NamedTuple

from qce_mpi.spectral.decomposition import largest_block
from qce_mpi.spectral.fused import PENCIL_CHUNK
from qce_mpi.spectral.grid import Grid


class Traffic(NamedTuple):
    """What rank 0, which has the largest block, sends in one iteration."""

    bytes: int
    messages: int
    reductions: int


def count_traffic(grid: Grid, process_grid: tuple[int, int], sweeps: list[int]) -> Traffic:
    """`sweeps` has the number of fields in each of the iteration's round trips."""
    (px, py), shape, modes = process_grid, (*grid.shape, 1, 1), (*grid.spectral_shape, 1, 1)
    if px * py == 1:
        return Traffic(0, 0, 0)
    rows, columns = -(-shape[0] // px), -(-modes[1] // px)
    y_share, z_share = -(-shape[1] // py), -(-modes[2] // py)
    halved = -1 if grid.halved_axis is None else grid.halved_axis
    across_x = z_share * (rows * (modes[1] - columns) + columns * (shape[0] - rows))
    across_y = rows * (y_share * (modes[2] - z_share) + z_share * (shape[1] - y_share))
    field_bytes = across_x * (16 if halved > 0 else 8) + across_y * (16 if halved == 2 else 8)
    messages = 0
    for fields in sweeps:
        chunk_rows = max(1, PENCIL_CHUNK // (fields * (shape[1] * shape[2] // py)))
        messages += 2 * (px - 1) + 2 * (py - 1) * -(-rows // chunk_rows)
    return Traffic(sum(sweeps) * field_bytes, messages, 1)


def projected_seconds(
    grid: Grid,
    process_grid: tuple[int, int],
    sweeps: list[int],
    seconds_per_point: float,
    latency: float,
    bandwidth: float,
) -> float:
    """Of one iteration, if nothing overlaps and no link is shared."""
    traffic = count_traffic(grid, process_grid, sweeps)
    hops = traffic.messages + traffic.reductions * math.ceil(math.log2(math.prod(process_grid)))
    computing = seconds_per_point * largest_block(grid, process_grid)
    return computing + hops * latency + traffic.bytes / bandwidth
