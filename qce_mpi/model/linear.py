"""Differentiates a model's formulas at a homogeneous state."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from qce_mpi.algebra.gradient import derivative
from qce_mpi.algebra.graph import Node, evaluate_all
from qce_mpi.model.model import Model
from qce_mpi.spectral.operand import FIRST_DERIVATIVES, Derivative


class Linearisation:
    """The fields have the values `uniform`, and x, y, z and t are as `given`.

    Vectors and matrices are indexed by field, and `waves` is shaped (axis, wave). A derivative that
    is singular at this state is given as zero.
    """

    def __init__(
        self, model: Model, uniform: Sequence[float], given: Mapping[str, float] | None = None
    ) -> None:
        self.model = model
        self._state = {field.symbol(kind): 0.0 for field in model.fields for kind in Derivative}
        self._state |= dict(zip(model.names, uniform, strict=True)) | dict(given or {})

    def _values(self, formulas: list[Node]) -> NDArray:
        return np.nan_to_num(evaluate_all(formulas, self._state), posinf=0.0, neginf=0.0)

    def value(self, formula: Node) -> float:
        return float(self._values([formula])[0])

    def gradient(self, formula: Node, kind: Derivative = Derivative.NONE) -> NDArray:
        return self._values([derivative(formula, f.symbol(kind)) for f in self.model.fields])

    def hessian(
        self,
        formula: Node,
        first: Derivative = Derivative.NONE,
        second: Derivative = Derivative.NONE,
    ) -> NDArray:
        rows = [derivative(formula, field.symbol(first)) for field in self.model.fields]
        return np.array([self.gradient(row, second) for row in rows])

    def symbol(self, formula: Node, waves: NDArray) -> NDArray:
        """Return how a formula responds to a small wave of each field, shaped (wave, field)."""
        factors = self._factors(formula, waves).items()
        return np.sum(
            [np.outer(factor, self.gradient(formula, kind)) for kind, factor in factors], 0
        )

    def second_variation(self, density: Node, waves: NDArray) -> NDArray:
        """Return that of the density's integral, shaped (wave, field, field)."""
        factors = self._factors(density, waves)
        parts = [
            np.multiply.outer(np.conj(factors[a]) * factors[b], self.hessian(density, a, b))
            for a, b in itertools.product(factors, repeat=2)
        ]
        return np.sum(parts, axis=0)

    def _factors(self, formula: Node, waves: NDArray) -> dict[Derivative, NDArray]:
        """Return what each derivative that the formula uses multiplies a wave by."""
        k2 = np.square(waves).sum(axis=0)
        factors = {Derivative.NONE: k2**0, Derivative.LAPLACIAN: -k2}
        factors |= {kind: 1j * k for kind, k in zip(FIRST_DERIVATIVES, waves, strict=False)}
        used = {operand.derivative for operand in self.model.operands_in([formula])}
        return {kind: factor for kind, factor in factors.items() if kind in used}
