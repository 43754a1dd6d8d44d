"""A start of round droplets, at a cost that grows with the area near them and not with the grid."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from qce_mpi.job.start_keys import InitialSection
from qce_mpi.spectral.grid import Array, Block, Grid, block_shape
from qce_mpi.spectral.layout import row_chunks

_REACH = 20.0  # widths past its edge, where a droplet's tanh is 1 in double precision


class _Windows(NamedTuple):
    """Along one axis: for each droplet, the ranges of points that it or its image reaches."""

    points: Array
    centers: Array  # (droplet, image)
    starts: np.ndarray
    stops: np.ndarray


def droplet_field(initial: InitialSection, grid: Grid, block: Block) -> Array:
    assert initial.width and initial.inside is not None and initial.outside is not None
    centers, radii = np.array(initial.centers), np.array(initial.radii)
    field = np.full(block_shape(block), np.inf)  # the distance to the nearest edge, at first
    for rows in row_chunks(field.shape, 2**21):
        part = (slice(block[0].start + rows.start, block[0].start + rows.stop), *block[1:])
        windows = [
            _windows(grid, axis, own, centers[:, axis], radii + _REACH * initial.width)
            for axis, own in enumerate(part)
        ]
        _lower_to_distances(field[rows], windows, radii)
    field /= initial.width
    np.tanh(field, out=field)
    field *= (initial.outside - initial.inside) / 2
    field += (initial.outside + initial.inside) / 2
    return field


def _windows(grid: Grid, axis: int, own: slice, centers: Array, reaches: Array) -> _Windows:
    points, length, images = grid.points(axis)[own], grid.length[axis], centers[:, None]
    if grid.periodic[axis]:  # each point belongs to the nearest image
        boxes = np.floor((images - grid.corner[axis]) / length)
        images = images - length * (boxes + np.array([-1, 0, 1]))
        reaches = np.minimum(reaches, length / 2 + grid.spacing[axis])
    starts = np.searchsorted(points, images - reaches[:, None])
    return _Windows(points, images, starts, np.searchsorted(points, images + reaches[:, None]))


def _lower_to_distances(distances: Array, windows: list[_Windows], radii: Array) -> None:
    # Shaped (point, 1, ...), so that a range of them broadcasts along its own axis.
    points = [each.points.reshape(-1, *[1] * after) for after, each in enumerate(windows[::-1])][
        ::-1
    ]
    for images in itertools.product(*(range(each.centers.shape[1]) for each in windows)):
        starts, stops, centers = (
            np.array(
                [getattr(each, name)[:, image] for each, image in zip(windows, images, strict=True)]
            ).T
            for name in ("starts", "stops", "centers")
        )
        near = (starts < stops).all(axis=1)
        droplets = (array[near].tolist() for array in (starts, stops, centers, radii))
        for first, last, center, radius in zip(*droplets, strict=True):
            window = tuple(map(slice, first, last))
            offsets = (
                x[own] - middle for x, own, middle in zip(points, window, center, strict=True)
            )
            distance = np.sqrt(functools.reduce(np.add, map(np.square, offsets)))
            distance -= radius
            np.minimum(distances[window], distance, out=distances[window])
