"""The QCE step of order 2, which is the implicit midpoint rule on the lifted system:

    (u1 - u0) / dt = div(M grad mu),    where    E(u1) - E(u0) = (mu, u1 - u0).

A parabola through the last three states predicts the step. The rule flips the modes that it does
not resolve at every step, and never damps them. The time filter does, by moving the solution a
little towards the prediction.
"""

from collections.abc import Sequence

from qce_mpi.algebra.gradient import discrete_gradient, old_name
from qce_mpi.algebra.graph import Node
from qce_mpi.algebra.stages import MIDPOINT
from qce_mpi.discretisation.points import Variables
from qce_mpi.schemes.scheme import LONGEST_EXTRAPOLATION, Prediction, Scheme

# In multiples of the error estimate, 1 would cancel the leading error, and 13/8 a pure flip.
_FILTER_STRENGTH = 1.6


class Midpoint(Scheme):
    tableau = MIDPOINT
    unknown_is_change = True

    def predict(self, dt: float, last_dt: float, earlier_dt: float) -> Prediction:
        h, h1, h2 = dt, last_dt, earlier_dt
        if h > LONGEST_EXTRAPOLATION * h1:
            return Prediction(((0.0, 0.0),))
        line = ((h / h1, 0.0),)
        if h > LONGEST_EXTRAPOLATION * h2:
            return Prediction(line)
        bend = h * (h + h1) / (h1 + h2)
        parabola = (((h + bend) / h1, -bend / h2),)
        # Both errors are multiples of the third derivative: h^3 / 12 for the midpoint rule, and
        # h (h + h1) (h + h1 + h2) / 6 for the parabola. With equal steps the constant is 1 / 13.
        constant = 1 / (1 + 2 * (1 + h1 / h) * (1 + (h1 + h2) / h))
        return Prediction(parabola, constant, line, _FILTER_STRENGTH * constant)

    def discrete_gradients(self, density: Node, symbols: Sequence[str]) -> list[list[Node]]:
        return [discrete_gradient(density, symbols)]

    def gradient_variables(self, old: Variables, ends: Sequence[Variables]) -> Variables:
        return {old_name(symbol): value for symbol, value in old.items()} | ends[0]

    def stage_values(self, old: Variables, ends: Sequence[Variables]) -> list[Variables]:
        return [{symbol: 0.5 * (value + ends[0][symbol]) for symbol, value in old.items()}]
