"""The domains of one phase in a distributed field: their sizes, their surface and their topology.

Two points of the phase are joined if they are neighbours along an axis.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qce_mpi.parallel.components import component_weights, vertex_names
from qce_mpi.spectral.blocks import pieces, whole
from qce_mpi.spectral.grid import Array
from qce_mpi.spectral.halo import following_plane, following_rank, with_halo
from qce_mpi.spectral.layout import Layout

DOMAIN_COLUMNS = ("step", "time", "field", "volume", "count")


class Morphology(NamedTuple):
    """A field's columns of morphology.csv."""

    domains: int
    mean_radius: float  # of the balls that have their volumes
    interface_area: float
    euler: int


class Sizes(NamedTuple):
    """The distinct volumes of domains, and how many have each."""

    volumes: Array
    counts: NDArray


def measure_morphology(layout: Layout, height: NDArray) -> tuple[Morphology, Sizes]:
    """The phase is where `height` is positive. Collective; the sizes are on every rank."""
    sizes, extended = domain_sizes(layout, height > 0), with_halo(layout, height)
    area, euler = layout.team.sum([_area(layout, extended), _euler(layout, extended > 0)]).tolist()
    count, radii = int(sizes.counts.sum()), radius_of(sizes.volumes, layout.grid.ndim)
    mean_radius = float(radii @ sizes.counts) / count if count else math.nan
    return Morphology(count, mean_radius, area, round(euler)), sizes


def morphology_bytes(block: Sequence[int]) -> int:
    """Bound what a measurement allocates for a block of this shape, unless it is a checkerboard.

    Each point has a label and a few copies in single precision, and each point of a face may be an
    edge of the graph.
    """
    points = math.prod(block)
    return 14 * points + 24 * sum(points // size for size in block)


def radius_of(volume: Array, ndim: int) -> Array:
    return np.asarray((volume / (2, math.pi, 4 * math.pi / 3)[ndim - 1]) ** (1 / ndim))


def domain_sizes(layout: Layout, is_phase: NDArray) -> Sizes:
    """Each rank labels the parts of domains in its block. Those that meet across the faces of the
    blocks are the connected components of a graph."""
    from scipy import ndimage  # slow to import

    team = layout.team
    labels, count = ndimage.label(is_phase)
    points = np.zeros(count + 1, np.int64)
    for piece in pieces(whole(labels.shape), 2**20):
        points += np.bincount(labels[piece].ravel(), minlength=count + 1)
    edges = [_meetings(layout, labels, axis) for axis in range(labels.ndim)]
    del labels
    totals = component_weights(team, points[1:], np.concatenate(edges, axis=1))
    # Volumes that add up to N points have fewer than sqrt(2 N) distinct values.
    found, counts = team.comm.allreduce(np.unique(totals, return_counts=True), _merged)
    return Sizes(found * layout.grid.volume / layout.grid.size, counts)


def _meetings(layout: Layout, labels: NDArray, axis: int) -> NDArray:
    """Pair the parts on a block's last face with their neighbours on the next block's first."""
    following, last = following_plane(layout, labels, axis), labels.take([-1], axis)
    if following is None:
        return np.zeros((2, 0), np.int64)
    meets = (last > 0) & (following > 0)
    ours, theirs = np.divmod(np.unique(last[meets] * np.int64(2**32) + following[meets]), 2**32)
    return np.stack(
        [
            vertex_names(layout.team.rank, ours - 1),
            vertex_names(following_rank(layout, axis), theirs - 1),
        ]
    )


def _merged(*histograms: tuple[NDArray, NDArray]) -> tuple[NDArray, NDArray]:
    sizes, counts = map(np.concatenate, zip(*histograms, strict=True))
    distinct, places = np.unique(sizes, return_inverse=True)
    return distinct, np.bincount(places, counts).astype(np.int64)


def _euler(layout: Layout, is_phase: NDArray) -> int:
    """Points, less edges, plus squares, less cubes. Each belongs to its lowest corner's rank."""
    total = 0
    for spans in itertools.product((False, True), repeat=is_phase.ndim):
        cells = is_phase
        for axis, is_spanned in enumerate(spans):
            own = np.moveaxis(cells, axis, 0)
            own = own[:-1] & own[1:] if is_spanned else own[: layout.shape[axis]]
            cells = np.moveaxis(own, 0, axis)
        total += (-1) ** sum(spans) * int(np.count_nonzero(cells))
    return total


def _area(layout: Layout, height: NDArray) -> float:
    """A cut edge along an axis stands for a cell's face, seen at the slant of the normal."""
    grid, ndim, weights = layout.grid, height.ndim, []
    for axis, part in enumerate(layout.block):
        # A wall is half a cell from the last point, and mirrors it.
        ends = (part.start == 0, part.stop == grid.shape[axis])
        low, high = (int(end and not grid.periodic[axis]) for end in ends)
        if low or high:
            height = np.pad(
                height, [(low * (a == axis), high * (a == axis)) for a in range(ndim)], "edge"
            )
        weights.append(
            np.r_[[0.5] * low, np.ones(height.shape[axis] - 1 - low - high), [0.5] * high]
        )
    corners, area = list(itertools.product((slice(None, -1), slice(1, None)), repeat=ndim)), 0.0
    for cells in pieces(whole([n - 1 for n in height.shape]), 2**15):
        slab = height[tuple(slice(part.start, part.stop + 1) for part in cells)]
        inside = np.sum([slab[corner] > 0 for corner in corners], axis=0, dtype=np.int8)
        cut = np.nonzero((inside > 0) & (inside < len(corners)))
        values = np.array([slab[corner][cut] for corner in corners], float).reshape(*[2] * ndim, -1)
        by_axis = [
            np.moveaxis(values, axis, 0).reshape(2, 2 ** (ndim - 1), -1) for axis in range(ndim)
        ]
        slopes = np.array(
            [(b - a).mean(axis=0) / h for (a, b), h in zip(by_axis, grid.spacing, strict=True)]
        )
        cuts = np.array(
            [
                ((a > 0) != (b > 0)).mean(axis=0) / h
                for (a, b), h in zip(by_axis, grid.spacing, strict=True)
            ]
        )
        shares = math.prod(w[part][i] for w, part, i in zip(weights, cells, cut, strict=True))
        slant = np.abs(slopes) / (np.linalg.norm(slopes, axis=0) + 1e-300)
        area += float((slant * cuts).sum(axis=0) @ shares)
    return area * grid.volume / grid.size


def lifshitz_slyozov(ndim: int) -> tuple[Array, Array]:
    """The radius over its mean, and its density, for dilute droplets in 2D or 3D."""
    r = np.linspace(0, 1.5, 601)[:-1]
    density = r**2 * (3 + r) ** (-1 - 4 * ndim / 9) * (1.5 - r) ** (-2 - 5 * ndim / 9)
    density *= np.exp(-ndim / (3 - 2 * r))
    density /= np.trapezoid(density, r)
    mean = np.trapezoid(r * density, r)
    return r / mean, density * mean
