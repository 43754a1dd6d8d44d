"""This module builds a start of round droplets, at a cost linear in points plus droplets.

With d the signed distance to the nearest droplet's edge, the field is

    (outside + inside) / 2 + (outside - inside) / 2 * tanh(d / width)

The block is halved again and again. Each part keeps only the droplets that may be the nearest to
one of its points, until all pairs of a point and a droplet fit in one small array.
"""

import functools
from typing import NamedTuple

import numpy as np

from qce_mpi.job.start_keys import InitialSection
from qce_mpi.spectral.grid import Array, Block, Grid, block_shape

_REACH = 20.0  # So many widths past a droplet's edge, its tanh is 1 in double precision.
_MOST_PAIRS = 2**20


class _Droplets(NamedTuple):
    centers: Array  # (axis, droplet)
    radii: Array

    def only(self, chosen: np.ndarray) -> "_Droplets":
        return _Droplets(self.centers.compress(chosen, axis=1), self.radii[chosen])


def droplet_field(initial: InitialSection, grid: Grid, block: Block) -> Array:
    assert initial.width and initial.inside is not None and initial.outside is not None
    field = np.full(block_shape(block), np.inf)  # At first it holds the distance d.
    if field.size:
        points = [grid.points(axis)[indices] for axis, indices in enumerate(block)]
        droplets = _Droplets(np.array(initial.centers).T, np.array(initial.radii))
        _fill_distances(field, grid, points, droplets, reach=_REACH * initial.width)
    field /= initial.width
    np.tanh(field, out=field)
    field *= (initial.outside - initial.inside) / 2
    field += (initial.outside + initial.inside) / 2
    return field


def _fill_distances(
    distances: Array, grid: Grid, points: list[Array], droplets: _Droplets, reach: float
) -> None:
    least, most = _bounds(grid, points, droplets)
    may_matter = least <= min(reach, most.min())
    if not may_matter.any():
        return
    if np.count_nonzero(may_matter) * distances.size <= _MOST_PAIRS or distances.size == 1:
        # In a crowd, the droplets that touch the part rule out most of the others.
        touch = may_matter & (least <= 0)
        _lower(distances, grid, points, droplets.only(touch))
        others = may_matter & ~touch & (least <= distances.max())
        _lower(distances, grid, points, droplets.only(others))
        return
    droplets = droplets.only(may_matter)
    longest = int(np.argmax([along[-1] - along[0] for along in points]))
    halves = np.array_split(distances, 2, axis=longest)
    for half, along in zip(halves, np.array_split(points[longest], 2), strict=True):
        half_points = [along if axis == longest else whole for axis, whole in enumerate(points)]
        _fill_distances(half, grid, half_points, droplets, reach)


def _bounds(grid: Grid, points: list[Array], droplets: _Droplets) -> tuple[Array, Array]:
    """Return a lower and an upper bound on each droplet's signed distance from the points."""
    least, most = np.zeros((2, len(droplets.radii)))
    for axis, along in enumerate(points):
        middle = (along[0] + along[-1]) / 2
        half = (along[-1] - along[0] + grid.spacing[axis]) / 2  # The spacing allows for rounding.
        separation = _separation(grid, axis, middle, droplets.centers[axis])
        least += np.maximum(separation - half, 0) ** 2
        most += (separation + half) ** 2
    return np.sqrt(least) - droplets.radii, np.sqrt(most) - droplets.radii


def _lower(distances: Array, grid: Grid, points: list[Array], droplets: _Droplets) -> None:
    """Lower each of the `distances` to that of the nearest of these droplets, in place."""
    if not droplets.radii.size:
        return
    by_droplet = (-1, *[1] * len(points))
    squares = (
        _separation(grid, axis, along, droplets.centers[axis].reshape(by_droplet)) ** 2
        for axis, along in enumerate(np.ix_(*points))
    )
    pairs = functools.reduce(np.add, squares)  # (droplet, x, y, z)
    np.sqrt(pairs, out=pairs)
    pairs -= droplets.radii.reshape(by_droplet)
    np.minimum(distances, pairs.min(axis=0), out=distances)


def _separation(grid: Grid, axis: int, points: Array | float, centers: Array) -> Array:
    """Return the distance along one axis, to the nearest image if the axis is periodic."""
    offsets = points - centers
    if grid.periodic[axis]:
        offsets -= grid.length[axis] * np.rint(offsets / grid.length[axis])
    return np.abs(offsets)
