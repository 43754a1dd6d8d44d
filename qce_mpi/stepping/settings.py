"""How to step and how to solve."""

from dataclasses import dataclass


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
    filters: bool = False
    weighs_by_diagonal: bool = False  # in Anderson's least squares
    residual_per_error: float = 0.3  # the goal of an adaptive step's solve
