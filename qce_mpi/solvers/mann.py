"""Mann's iteration, which the QCE paper uses: X <- (1 - omega) X + omega T(X)."""

from collections.abc import Sequence

from qce_mpi.kernels.values import Value
from qce_mpi.solvers.solver import Iterate, Solver, Update


class Mann(Solver):
    stabilisation = "linear"

    def next_update(self, square: float, products: Sequence[float]) -> Update:
        return self._relax

    def early_update(self, last_square: float, is_last: bool) -> Update | None:
        return self._relax

    def _relax(self, iterate: Iterate) -> Value:
        return iterate.x + iterate.code.number(self.settings.omega) * iterate.residual
