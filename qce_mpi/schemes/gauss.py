"""The QCE step of order 4, which is the two-stage Gauss method on the lifted system.

`algebra.stages` derives its discrete gradients. The state's two stored changes are the last step's
two unknowns, and the line through them predicts the next.
"""

from collections.abc import Sequence

from qce_mpi.algebra.gradient import old_name
from qce_mpi.algebra.graph import Node
from qce_mpi.algebra.stages import GAUSS, increment_name, stage_gradients
from qce_mpi.discretisation.points import Variables
from qce_mpi.schemes.scheme import LONGEST_EXTRAPOLATION, Prediction, Scheme


class Gauss(Scheme):
    tableau = GAUSS
    unknown_is_change = False

    def predict(self, dt: float, last_dt: float, earlier_dt: float) -> Prediction:
        if dt > LONGEST_EXTRAPOLATION * last_dt:
            return Prediction(((0.0, 0.0), (0.0, 0.0)))
        ratio = dt / last_dt
        first, second = GAUSS.nodes
        shares = [(1 + node * ratio - first) / (second - first) for node in GAUSS.nodes]
        weights = tuple((ratio * share, ratio * (1 - share)) for share in shares)
        # The line misses the change by this times h^3 and the third derivative, and the method's
        # error is h^5 / 720 times the fifth.
        miss = (1 + 1 / ratio) * (2 + 1 / ratio) / 12
        return Prediction(weights, 1 / (720 * miss**2))

    def error(self, prediction: Prediction, distance: float, length: float) -> float | None:
        """Take the fifth derivative for the third's square over the first, as in an exponential."""
        error = super().error(prediction, distance, length)
        return error * (distance / length) if error and distance < length else error

    def discrete_gradients(self, density: Node, symbols: Sequence[str]) -> list[list[Node]]:
        return stage_gradients(density, symbols)

    def gradient_variables(self, old: Variables, ends: Sequence[Variables]) -> Variables:
        variables = {old_name(symbol): value for symbol, value in old.items()}
        for stage, end in enumerate(ends):
            variables |= {
                increment_name(symbol, stage): end[symbol] - old[symbol] for symbol in old
            }
        return variables
