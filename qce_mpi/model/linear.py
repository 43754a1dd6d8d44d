"""A model of any fields, linearised about uniform values."""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from qce_mpi.algebra.gradient import derivative
from qce_mpi.algebra.graph import evaluate_all
from qce_mpi.model.model import Model
from qce_mpi.spectral.operand import SLOPES, Derivative


class Linearised:
    """Its matrices have a row and a column for each field."""

    def __init__(self, model: Model, uniform: Sequence[float]) -> None:
        self._model, count = model, len(model.fields)
        self._state = dict.fromkeys(model.operands, 0.0) | dict(
            zip(model.names, uniform, strict=True)
        )
        self.mobility = np.zeros((count, count))
        entries = evaluate_all(list(model.mobilities.values()), self._state)
        for place, entry in zip(model.mobilities, entries, strict=True):
            self.mobility[place] = entry

    def hessian(self, first: Derivative, second: Derivative) -> NDArray:
        """Of the density. An entry that is singular there is given as zero."""
        fields, density = self._model.fields, self._model.density
        nodes = [
            derivative(derivative(density, row.symbol(first)), column.symbol(second))
            for row, column in itertools.product(fields, repeat=2)
        ]
        found = np.reshape(evaluate_all(nodes, self._state), (len(fields), len(fields)))
        return np.asarray(np.where(np.isfinite(found), found, 0.0))

    def stiffness(self, k: NDArray, axis: int) -> NDArray:
        """Of waves along an axis, shaped (k, field, field)."""
        factors = {Derivative.NONE: k**0, SLOPES[axis]: 1j * k, Derivative.LAPLACIAN: -(k**2)}
        terms = (
            np.multiply.outer(np.conj(factors[a]) * factors[b], self.hessian(a, b))
            for a, b in itertools.product(factors, repeat=2)
        )
        return np.asarray(sum(terms))

    def rates(self, k: NDArray, axis: int = 0) -> NDArray:
        """The eigenvalues of each wave, shaped (k, field), from the fastest growth down."""
        is_conserved = np.array([field.is_conserved for field in self._model.fields])
        drive = np.where(is_conserved, k[:, None] ** 2, 1.0)[..., None] * self.mobility
        return -np.sort(np.linalg.eigvals(drive @ self.stiffness(k, axis)).real, axis=1)
