"""The domains of one phase in a distributed field: their sizes, their surface and their topology.

Two points of the phase are joined if they are neighbours along an axis.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qce_mpi.spectral.grid import Array
from qce_mpi.spectral.halo import following_plane, with_halo
from qce_mpi.spectral.layout import Layout, row_chunks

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


def radius_of(volume: Array, ndim: int) -> Array:
    return np.asarray((volume / (2, math.pi, 4 * math.pi / 3)[ndim - 1]) ** (1 / ndim))


def domain_sizes(layout: Layout, is_phase: NDArray) -> Sizes:
    """Each rank labels its block. Rank 0 joins the pieces that meet, and sees only those."""
    from scipy import ndimage  # slow to import

    team = layout.team
    labels, count = ndimage.label(is_phase)
    points, first = np.zeros(count + 1, np.int64), sum(team.comm.allgather(count)[: team.rank])
    for rows in row_chunks(labels.shape, 2**20):
        points += np.bincount(labels[rows].ravel(), minlength=count + 1)
    meetings, is_on_face = [], np.zeros(count + 1, bool)
    for axis in range(labels.ndim):
        faces = labels.take([0, -1], axis)
        is_on_face[faces] = True
        faces = np.where(faces > 0, faces.astype(np.int64) + first, 0)
        if (following := following_plane(layout, faces, axis)) is not None:
            pairs = np.stack([faces.take([1], axis).ravel(), following.ravel()])
            meetings.append(np.unique(pairs[:, pairs.all(axis=0)], axis=1))
    pieces = np.flatnonzero(is_on_face[1:]) + 1
    share = _Share(
        whole=np.unique(points[1:][~is_on_face[1:]], return_counts=True),
        pieces=pieces + first,
        points=points[pieces],
        meetings=np.concatenate([np.zeros((2, 0), np.int64), *meetings], axis=1),
    )
    shares = team.comm.gather(share)
    found, counts = team.on_root(lambda: _joined(shares or []))
    return Sizes(found * layout.grid.volume / layout.grid.size, counts)


class _Share(NamedTuple):
    whole: tuple[NDArray, NDArray]  # the sizes of the domains inside a block, and their counts
    pieces: NDArray  # the global labels of those that touch its faces
    points: NDArray  # in each piece
    meetings: NDArray  # pairs of labels


def _joined(shares: list[_Share]) -> tuple[NDArray, NDArray]:
    from scipy.sparse import coo_array, csgraph

    pieces = np.concatenate([share.pieces for share in shares])
    rows, columns = np.searchsorted(pieces, np.concatenate([s.meetings for s in shares], axis=1))
    graph = coo_array((np.ones(rows.size), (rows, columns)), shape=(pieces.size, pieces.size))
    domains = csgraph.connected_components(graph, directed=False)[1] if pieces.size else pieces
    joined = np.bincount(domains, np.concatenate([share.points for share in shares]))
    sizes = np.concatenate([joined, *(share.whole[0] for share in shares)])
    counts = np.concatenate([np.ones(joined.size), *(share.whole[1] for share in shares)])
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
    for rows in row_chunks([n - 1 for n in height.shape]):
        slab = height[rows.start : rows.stop + 1]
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
        shares = weights[0][rows][cut[0]] * math.prod(
            w[i] for w, i in zip(weights[1:], cut[1:], strict=True)
        )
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
