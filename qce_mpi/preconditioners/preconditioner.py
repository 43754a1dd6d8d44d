"""Defines a preconditioner D, which turns a step's defect into the solver's residual.

With the defect dt du/dt - X, the fixed-point map is T(X) = X + D^-1 defect. So D should be near the
defect's derivative by -X, and cheap to invert.
"""

from collections.abc import Sequence
from typing import Protocol

from qce_mpi.discretisation.modes import Mode
from qce_mpi.kernels.values import Value


class Preconditioner(Protocol):
    def fit(self) -> None:
        """Set its numbers for the `TimeStep` that begins. Its other methods write kernel code."""

    def bulk_curvature(self, field: int) -> float:
        """Return what it takes for the second derivative of the potential."""

    def diagonal(self, mode: Mode, field: int) -> Value: ...

    def solve(self, mode: Mode, defects: Sequence[Sequence[Value]]) -> list[list[Value]]:
        """Apply the inverse of D to a value for each stage and field."""
