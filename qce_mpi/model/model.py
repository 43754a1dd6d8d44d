"""A model is its energy density and its mobility."""

import math
from dataclasses import dataclass

from qce_mpi.algebra.gradient import second_derivative
from qce_mpi.algebra.graph import Node, evaluate
from qce_mpi.model.split import (
    GRADIENT,
    flat_mixed_stiffness,
    flat_stiffness,
    flattened,
    split_energy,
)


@dataclass(frozen=True)
class FlatState:
    """A model linearised about a uniform field."""

    curvature: float
    gradient: tuple[float, ...]
    quartic: float
    mobility: float

    @property
    def kappa(self) -> float:
        return sum(self.gradient) / len(self.gradient)


@dataclass(frozen=True)
class Model:
    density: Node
    mobility: Node
    ndim: int

    @property
    def potential(self) -> Node:
        return flattened(self.density)

    def sweeps(self, periodic: tuple[bool, ...]) -> list[int]:
        """The number of fields in each round trip to the grid points that an iteration makes."""
        fields = len(split_energy(self.density, periodic).operators)
        return [fields] if self.mobility.is_constant else [fields, self.ndim]

    def flat_state(self, u: float) -> FlatState:
        """A coefficient that is singular at zero slope is given as zero."""
        mixed = _finite(flat_mixed_stiffness(self.density, u))
        return FlatState(
            curvature=_finite(float(evaluate(second_derivative(self.potential, "u"), u=u))),
            gradient=tuple(
                _finite(flat_stiffness(self.density, name, u)) - 2 * mixed
                for name in GRADIENT[: self.ndim]
            ),
            quartic=_finite(flat_stiffness(self.density, "lap", u)),
            mobility=float(evaluate(self.mobility, u=u)),
        )


def _finite(value: float) -> float:
    return value if math.isfinite(value) else 0.0
