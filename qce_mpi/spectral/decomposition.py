"""This module chooses the process grid: how many ranks share the x axis and how many the y axis."""

import math
from collections.abc import Sequence

from qce_mpi.errors import InputError
from qce_mpi.spectral.grid import Grid

_PENCIL_FACTOR = 1.3
_POINTS_PER_MESSAGE = 200


def rank_limits(grid: Grid) -> tuple[int, int]:
    """Return the most ranks along each side of the process grid that leave no rank empty."""
    shape, spectral = grid.shape, grid.spectral_shape
    along_x = min(shape[0], spectral[1]) if grid.ndim > 1 else 1
    along_y = min(shape[1], spectral[2]) if grid.ndim > 2 else 1
    return along_x, along_y


def choose_process_grid(
    grid: Grid, ranks: int, requested: Sequence[int] | None = None
) -> tuple[int, int]:
    along_x, along_y = rank_limits(grid)
    size = " x ".join(map(str, grid.shape))
    if requested is not None:
        px, py = (*requested, 1)[:2]
        if px * py != ranks:
            raise InputError(
                f"parallel.process_grid = {list(requested)} needs {px * py} ranks, but the run has "
                f'{ranks}. Launch with -n {px * py}, or set it to "auto".'
            )
        if px > along_x or py > along_y:
            raise InputError(
                f"parallel.process_grid = {list(requested)} would leave ranks empty: a {size} grid "
                f'feeds at most [{along_x}, {along_y}]. Lower it, or set it to "auto".'
            )
        return px, py
    if candidates := _candidates(grid, ranks):
        return min(candidates, key=lambda pair: _cost(grid, *pair))
    most = along_x * along_y
    if ranks > most:
        raise InputError(
            f"A {size} grid cannot feed {ranks} ranks: the largest count that works is {most}. "
            "Use fewer ranks or a larger grid."
        )
    nearest = next(count for count in range(ranks, 0, -1) if _candidates(grid, count))
    raise InputError(
        f"{ranks} ranks do not factor into a process grid of at most {along_x} x {along_y}, which "
        f"a {size} grid needs. Use {nearest} ranks; the largest count that works is {most}."
    )


def largest_block(grid: Grid, process_grid: tuple[int, int]) -> int:
    """Return the number of grid points of the rank that holds the most."""
    shares = (*process_grid, 1)
    return math.prod(-(-n // p) for n, p in zip(grid.shape, shares, strict=False))


def _candidates(grid: Grid, ranks: int) -> list[tuple[int, int]]:
    along_x, along_y = rank_limits(grid)
    return [
        (ranks // py, py)
        for py in range(1, min(ranks, along_y) + 1)
        if ranks % py == 0 and ranks // py <= along_x
    ]


def _cost(grid: Grid, px: int, py: int) -> float:
    """Estimate the cost of a process grid roughly, in grid points' worth of work.

    Pencils pay for a second exchange, and slabs on many ranks pay for many small messages.
    """
    work = largest_block(grid, (px, py)) * (_PENCIL_FACTOR if py > 1 else 1.0)
    return work + _POINTS_PER_MESSAGE * (px + py)
