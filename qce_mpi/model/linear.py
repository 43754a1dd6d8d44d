"""A model of any fields that is the same everywhere, linearised about uniform values."""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from qce_mpi.algebra.gradient import derivative
from qce_mpi.algebra.graph import Node, evaluate_all
from qce_mpi.model.model import Model
from qce_mpi.spectral.operand import FIRST_DERIVATIVES, Derivative


class Linearised:
    """Its matrices have a row and a column for each field."""

    def __init__(self, model: Model, uniform: Sequence[float]) -> None:
        self._model, count = model, len(model.fields)
        self._state = dict.fromkeys(model.operands, 0.0) | dict(
            zip(model.names, uniform, strict=True)
        )
        self._hessians: dict[tuple[Derivative, Derivative], NDArray] = {}
        self.mobility = np.zeros((count, count))
        entries = evaluate_all(list(model.mobilities.values()), self._state)
        for place, entry in zip(model.mobilities, entries, strict=True):
            self.mobility[place] = entry

    def hessian(self, first: Derivative, second: Derivative) -> NDArray:
        """Of the density. An entry that is singular there is given as zero."""
        if (first, second) not in self._hessians:
            self._hessians[first, second] = self._hessian(first, second)
        return self._hessians[first, second]

    def _hessian(self, first: Derivative, second: Derivative) -> NDArray:
        fields, density = self._model.fields, self._model.density
        nodes = [
            derivative(derivative(density, row.symbol(first)), column.symbol(second))
            for row, column in itertools.product(fields, repeat=2)
        ]
        found = np.reshape(evaluate_all(nodes, self._state), (len(fields), len(fields)))
        return np.asarray(np.where(np.isfinite(found), found, 0.0))

    def stiffness(self, waves: NDArray) -> NDArray:
        """`waves` is shaped (axis, wave), and the result (wave, field, field)."""
        k2 = np.square(waves).sum(axis=0)
        factors = {Derivative.NONE: k2**0, Derivative.LAPLACIAN: -k2}
        factors |= {slope: 1j * k for slope, k in zip(FIRST_DERIVATIVES, waves, strict=False)}
        terms = [
            np.multiply.outer(np.conj(factors[a]) * factors[b], self.hessian(a, b))
            for a, b in itertools.product(factors, repeat=2)
        ]
        for term in self._model.long_range:
            slopes = self.slopes(term.of)
            kernel = np.where(k2 > 0, term.even(list(waves)), 0.0)
            terms.append(np.multiply.outer(kernel, np.outer(slopes, slopes)))
        return np.asarray(sum(terms))

    def slopes(self, node: Node) -> NDArray:
        """By each field's value."""
        nodes = [derivative(node, name) for name in self._model.names]
        return np.nan_to_num(evaluate_all(nodes, self._state), posinf=0.0, neginf=0.0)

    def rates(self, waves: NDArray) -> NDArray:
        """The eigenvalues of each wave, shaped (wave, field), from the fastest growth down."""
        fields, k2 = self._model.fields, np.square(waves).sum(axis=0)
        drive = np.where([field.is_conserved for field in fields], k2[:, None], 1.0)[..., None]
        growth = self._local_growth() - drive * self.mobility @ self.stiffness(waves)
        return np.sort(np.linalg.eigvals(np.nan_to_num(growth)).real, axis=1)[:, ::-1]

    def _local_growth(self) -> NDArray:
        """From sources, and from the mobility of an order parameter that is not at rest."""
        fields, mu = self._model.fields, self.slopes(self._model.density)
        growth = np.array([self.slopes(field.source) for field in fields])
        for (row, column), mobility in self._model.mobilities.items():
            if not fields[row].is_conserved:
                growth[row] -= self.slopes(mobility) * mu[column]
        return growth
