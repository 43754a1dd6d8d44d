"""How closely a step is solved, in the problem's own scales."""

import math
import sys
from typing import NamedTuple

from qce_mpi.model.scales import Scales
from qce_mpi.stepping.midpoint import Evaluation
from qce_mpi.stepping.rounding import coarsely
from qce_mpi.stepping.settings import Settings
from qce_mpi.stepping.state import Progress

_EPSILON = sys.float_info.epsilon
_FIXED_STEP_RESIDUAL = 1e-12
_RESIDUAL_PER_TOLERANCE = 0.3


class Goal(NamedTuple):
    residual: float
    energy_noise: float  # round-off in the energy
    negligible_loss: float  # the energy of a ripple no larger than the error allowed
    iterations: int

    def is_met(self, found: Evaluation) -> bool:
        """With long steps the diagonal hides the slow motion of interfaces from the residual, but
        not from the energy identity. That must hold to 1% of the dissipation, or, where the field
        is all but at rest, well enough that the energy does not rise."""
        loss = abs(found.dissipation)
        allowed = max(0.01 * loss, min(0.9 * loss, self.negligible_loss)) + self.energy_noise
        return found.residual <= self.residual and abs(found.imbalance) <= allowed


def error_scale(scales: Scales, progress: Progress) -> float:
    """Small perturbations are followed relative to their own size, so that they grow on time."""
    spread = coarsely(progress.spread / scales.field)
    return scales.field * min(max(10 * spread, 1e-6), max(spread / 2, 1.0))


def step_goal(
    settings: Settings, scales: Scales, progress: Progress, dt: float, volume: float
) -> Goal:
    magnitude = max(scales.field, abs(progress.mean), progress.spread)
    scale = error_scale(scales, progress)
    residual, error = _FIXED_STEP_RESIDUAL * scale, 0.0
    if settings.dt is None:
        error = settings.tolerance * scale
        # The longer the step, the more the residual understates the solve's error, which would
        # then pass for time error and hold the steps back.
        conditioning = math.sqrt(1 + dt / (5 * scales.time)) if scales.time else 10.0
        residual = _RESIDUAL_PER_TOLERANCE * error / conditioning
    residual = max(residual, 100 * _EPSILON * magnitude)
    if settings.solver_tolerance is not None:
        residual = settings.solver_tolerance * scales.field
    bulk = volume * scales.energy_density
    return Goal(
        residual=residual,
        energy_noise=_EPSILON * (16 * abs(progress.energy) + 4 * bulk * magnitude / scales.field),
        negligible_loss=bulk * (error / scales.field) ** 2,
        iterations=settings.max_iterations or (100 if settings.dt is None else 2000),
    )
