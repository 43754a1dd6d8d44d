"""A step's unknowns, and their prediction, as kernels read them.

The unknown of a stage is the step times its rate. With one stage, that is the change. Arrays of
them are shaped (unknown, tile, row, column), with one stage's fields after the other's.
"""

from collections.abc import Callable
from dataclasses import dataclass

from numpy.typing import NDArray

from qce_mpi.algebra.stages import Tableau
from qce_mpi.kernels.values import Value, total
from qce_mpi.parallel.buffers import DOUBLE
from qce_mpi.stepping.modes import Mode
from qce_mpi.stepping.solvers import Iterate, Move


@dataclass(frozen=True, eq=False)
class Extrapolation:
    """From the state's two changes, with the weights that each stage has in `weights` then."""

    last: NDArray
    earlier: NDArray
    weights: NDArray
    is_line: bool = False  # so that the earlier change need not be read

    def __call__(self, mode: Mode, unknown: int, iterate: Iterate | None = None) -> Value:
        stage, field = divmod(unknown, len(self.last))
        of_last, of_earlier = (mode.code.setting(self.weights[stage, n:]) for n in range(2))
        if self.is_line:
            return of_last * mode.read(self.last[field])
        return of_last * mode.read(self.last[field]) + of_earlier * mode.read(self.earlier[field])


@dataclass(frozen=True, eq=False)
class Candidate:
    """Unknowns that may become the step's."""

    unknowns: NDArray
    prediction: Extrapolation
    tableau: Tableau

    def change(self, mode: Mode, field: int) -> Value:
        return self._combined(field, lambda unknown: mode.read(self.unknowns[unknown]))

    def predicted_change(self, mode: Mode, field: int) -> Value:
        return self._combined(field, lambda unknown: self.prediction(mode, unknown))

    def _combined(self, field: int, read: Callable[[int], Value]) -> Value:
        own = range(field, len(self.unknowns), len(self.prediction.last))
        pairs = zip(self.tableau.weights, map(read, own), strict=True)
        # In double precision, so that every kernel finds the same change.
        return total(
            [value if weight == 1 else weight * value.to(DOUBLE) for weight, value in pairs]
        )


def filtering(move: Move, prediction: Extrapolation, pull: NDArray) -> Move:
    """That move, and then the share `pull` of the way to the prediction."""

    def filtered(mode: Mode, field: int, iterate: Iterate) -> Value:
        x = move(mode, field, iterate)
        return x - mode.code.setting(pull) * (x - prediction(mode, field))

    return filtered
