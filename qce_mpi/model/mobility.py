"""Whether a matrix of mobilities can only lower the energy."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qce_mpi.algebra.graph import ZERO, Node, call, constant, evaluate_all
from qce_mpi.model.model import Model

Entries = Mapping[tuple[int, int], Node]
SLACK = 1e-5  # of the diagonal, so that a singular matrix passes in spite of round-off


def linked_groups(count: int, pairs: Iterable[tuple[int, int]]) -> list[tuple[int, ...]]:
    """The fields that are joined by a chain of pairs."""
    groups = [{index} for index in range(count)]
    for first, second in pairs:
        joined = groups[first] | groups[second]
        for index in joined:
            groups[index] = joined
    return sorted({tuple(sorted(group)) for group in groups})


def lowest_eigenvalue(model: Model, values: Mapping[str, Any]) -> NDArray:
    """At each point, of the matrix with its diagonal scaled to one or zero."""
    count = len(model.fields)
    found = np.broadcast_arrays(*evaluate_all(list(model.mobilities.values()), values))
    matrix = np.zeros((*found[0].shape, count, count))
    for (row, column), entry in zip(model.mobilities, found, strict=True):
        matrix[..., row, column] = entry
    sizes = np.abs(np.diagonal(matrix, axis1=-2, axis2=-1))
    sizes = np.sqrt(np.where(sizes > 0, sizes, np.abs(matrix).max(axis=-1)) + 1e-300)
    matrix = np.nan_to_num(matrix / sizes[..., None] / sizes[..., None, :], nan=-1.0)
    return np.asarray(np.linalg.eigvalsh(matrix)[..., 0])


def pivots(entries: Entries, group: tuple[int, ...]) -> list[Node]:
    """Of Gaussian elimination on entries of order one. None is negative in a sound matrix."""
    if len(group) == 1:
        return [entries[group[0], group[0]]]
    rows = [[entries.get((row, column), ZERO) for column in group] for row in group]
    found = []
    for place, pivot in enumerate(rows):
        found.append(pivot[place] + constant(SLACK))
        for row in rows[place + 1 :]:
            factor = row[place] * call("reciprocal", found[-1])
            row[:] = [own - factor * other for own, other in zip(row, pivot, strict=True)]
    return found


def cholesky(entries: Entries, group: tuple[int, ...]) -> dict[tuple[int, int], Node]:
    """The lower triangle of C, for a matrix C C^T of order one that may be singular."""
    factor: dict[tuple[int, int], Node] = {}
    for place, column in enumerate(group):
        for row in group[place:]:
            rest = entries.get((row, column), ZERO)
            for earlier in group[:place]:
                rest -= factor[row, earlier] * factor[column, earlier]
            if row == column:
                rest = call("where", rest - constant(SLACK / 10 * bool(place)), rest, ZERO)
                factor[row, column] = call("root", rest, data=2)
            else:
                factor[row, column] = rest * call("reciprocal_or_zero", factor[column, column])
    return factor
