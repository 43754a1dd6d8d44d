"""How to step and how to solve."""

from dataclasses import dataclass

from qce_mpi.algebra.stages import TABLEAUS, Tableau

DEFAULT_CHANGE = 0.15


@dataclass(frozen=True)
class Settings:
    """Tolerances are relative to a field's scale. None asks for the default."""

    dt: float | None
    tolerance: float
    max_dt: float | None
    method: str
    omega: float
    depth: int
    solver_tolerance: float | None
    max_iterations: int | None
    allows_single: bool
    order: int = 2
    seed: int = 0  # of the noise
    filters: bool = False
    weighs_by_diagonal: bool = False  # in Anderson's least squares
    residual_per_error: float = 0.3  # the goal of an adaptive step's solve
    change: float | None = None  # the typical one in a long step; None for all other steps

    @property
    def reopens(self) -> bool:
        """Whether a step's last iterate is moved once more, and taken to the points again."""
        return self.filters or self.change is not None

    @property
    def tableau(self) -> Tableau:
        return TABLEAUS[self.order]
