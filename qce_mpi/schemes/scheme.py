"""Defines a time scheme: its stages, its discrete gradient, its predictor and its error estimate.

Each is an implicit Runge-Kutta method with the matrix a and the weights b. The unknown X_s is dt
times du/dt at stage s, where the fields are u0 + sum of a_sj X_j. The step's change is the sum of
b_s X_s. The discrete gradients g_s make the energy's change exact:

    E(u1) - E(u0) = sum of b_s (g_s, X_s).
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from qce_mpi.algebra.graph import Node
from qce_mpi.algebra.stages import Tableau
from qce_mpi.discretisation.points import Variables
from qce_mpi.kernels.values import total

LONGEST_EXTRAPOLATION = 20.0  # It is counted in lengths of the step that is extrapolated.

Weights = tuple[tuple[float, float], ...]  # Each stage weighs the last and the earlier change.


class Prediction(NamedTuple):
    """This extrapolates the state's two stored changes to the next step's unknowns.

    Attributes:
        error_constant: It turns the solution's distance from the prediction into its error. It is
            None where the history is too short for an estimate.
        linear_weights: These extrapolate along a line, where `weights` follow a parabola.
        filter_strength: The time filter moves the solution this share of the way to the prediction.
    """

    weights: Weights
    error_constant: float | None = None
    linear_weights: Weights | None = None
    filter_strength: float = 0.0


class Scheme(ABC):
    """Its methods take the operands of u0 as `old`, and those of each u0 + X_s as `ends`."""

    tableau: Tableau
    unknown_is_change: (
        bool  # The last iteration then leaves the new state's operands at the points.
    )

    @abstractmethod
    def predict(self, dt: float, last_dt: float, earlier_dt: float) -> Prediction:
        """A step size of zero says that there was no such step."""

    def error(self, prediction: Prediction, distance: float, length: float) -> float | None:
        """Estimate it from the change's distance from the prediction, and from its length."""
        return prediction.error_constant and prediction.error_constant * distance

    @abstractmethod
    def discrete_gradients(self, density: Node, symbols: Sequence[str]) -> list[list[Node]]:
        """Return a formula for each stage and symbol, in the `gradient_variables`."""

    @abstractmethod
    def gradient_variables(self, old: Variables, ends: Sequence[Variables]) -> Variables: ...

    def stage_values(self, old: Variables, ends: Sequence[Variables]) -> list[Variables]:
        def at(row: Sequence[float]) -> Variables:
            pairs = list(zip(row, ends, strict=True))
            return {s: u + total([a * (end[s] - u) for a, end in pairs]) for s, u in old.items()}

        return [at(row) for row in self.tableau.matrix]
