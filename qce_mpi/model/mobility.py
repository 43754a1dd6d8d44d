"""This module tests and factorises a matrix of mobilities.

The dynamics can only lower the energy if that matrix is positive semidefinite.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qce_mpi.algebra.graph import ZERO, Node, call, constant, evaluate_all
from qce_mpi.model.model import Model

Entries = Mapping[tuple[int, int], Node]
SLACK = 1e-5  # Adding this share to the diagonal lets a singular matrix pass despite round-off.


def linked_groups(count: int, pairs: Iterable[tuple[int, int]]) -> list[tuple[int, ...]]:
    """Return the groups of fields that are joined by chains of `pairs`."""
    groups = [{index} for index in range(count)]
    for first, second in pairs:
        joined = groups[first] | groups[second]
        for index in joined:
            groups[index] = joined
    return sorted({tuple(sorted(group)) for group in groups})


def lowest_eigenvalue(model: Model, values: Mapping[str, Any]) -> NDArray:
    """Return the matrix's lowest eigenvalue at each point, with its diagonal scaled to 1 or 0."""
    count = len(model.fields)
    entries = np.broadcast_arrays(*evaluate_all(list(model.mobilities.values()), values))
    matrix = np.zeros((*entries[0].shape, count, count))
    for (row, column), entry in zip(model.mobilities, entries, strict=True):
        matrix[..., row, column] = entry
    sizes = np.abs(np.diagonal(matrix, axis1=-2, axis2=-1))
    sizes = np.sqrt(np.where(sizes > 0, sizes, np.abs(matrix).max(axis=-1)) + 1e-300)
    matrix = np.nan_to_num(matrix / sizes[..., None] / sizes[..., None, :], nan=-1.0)
    return np.asarray(np.linalg.eigvalsh(matrix)[..., 0])


def pivots(entries: Entries, group: tuple[int, ...]) -> list[Node]:
    """Return the pivots of Gaussian elimination, for entries of order one.

    No pivot of a positive semidefinite matrix is negative.
    """
    if len(group) == 1:
        return [entries[group[0], group[0]]]
    rows = [[entries.get((row, column), ZERO) for column in group] for row in group]
    diagonal = []
    for index, pivot_row in enumerate(rows):
        diagonal.append(pivot_row[index] + constant(SLACK))
        for row in rows[index + 1 :]:
            factor = row[index] * call("reciprocal", diagonal[-1])
            row[:] = [entry - factor * other for entry, other in zip(row, pivot_row, strict=True)]
    return diagonal


def cholesky(entries: Entries, group: tuple[int, ...]) -> dict[tuple[int, int], Node]:
    """Return the lower triangle of C, for a matrix C C^T of order one that may be singular."""
    factor: dict[tuple[int, int], Node] = {}
    for index, column in enumerate(group):
        for row in group[index:]:
            rest = entries.get((row, column), ZERO)
            for earlier in group[:index]:
                rest -= factor[row, earlier] * factor[column, earlier]
            if row == column:
                threshold = SLACK / 10 if index else 0.0
                rest = call("where", rest - constant(threshold), rest, ZERO)
                factor[row, column] = call("root", rest, data=2)
            else:
                factor[row, column] = rest * call("reciprocal_or_zero", factor[column, column])
    return factor
