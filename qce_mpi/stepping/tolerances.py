"""How closely a step is solved, relative to the fields' scales."""

import math
import sys
from typing import NamedTuple

from qce_mpi.stepping.equation import Evaluation
from qce_mpi.stepping.problem import Problem
from qce_mpi.stepping.rounding import coarsely
from qce_mpi.stepping.settings import Settings
from qce_mpi.stepping.state import Progress

_EPSILON = sys.float_info.epsilon
_FIXED_STEP_RESIDUAL = 1e-12


class Goal(NamedTuple):
    residual: float
    round_off: float  # no residual is known to be smaller
    energy_noise: float  # round-off in the energy
    negligible_loss: float  # the energy of a ripple no larger than the error allowed
    iterations: int
    patience: int  # iterations without a better residual

    def is_met(self, found: Evaluation) -> bool:
        """With long steps the diagonal hides the slow motion of interfaces from the residual, but
        not from the energy identity. That must hold to 1% of the dissipation, or, where the field
        is all but at rest, well enough that the energy does not rise."""
        loss = abs(found.dissipation) + 0.01 * abs(found.work)
        allowed = max(0.01 * loss, min(0.9 * loss, self.negligible_loss)) + self.energy_noise
        is_close = max(found.residual, self.round_off) <= self.residual
        return is_close and abs(found.imbalance) <= allowed


def error_scales(problem: Problem, progress: Progress) -> list[float]:
    """Small perturbations are followed relative to their own size, so that they grow on time.

    Among several fields that holds only for one that can grow by itself and has not yet done so:
    neither for a follower, nor for a grain that has vanished.
    """
    pairs = list(zip(progress.fields, problem.fields, strict=True))
    spreads = [
        coarsely(max(moments.spread, moments.widest_spread * (len(pairs) > 1)) / field.unit)
        for moments, field in pairs
    ]
    scales = [min(max(10 * spread, 1e-6), max(spread / 2, 1.0)) for spread in spreads]
    return [
        own if field.scales.flat.curvature < 0 and spread > 1e-12 else max(own, min(max(scales), 1))
        for own, spread, field in zip(scales, spreads, problem.fields, strict=True)
    ]


def step_goal(
    settings: Settings, problem: Problem, progress: Progress, dt: float, tolerance: float
) -> Goal:
    """`tolerance` is the controller's: the error allowed in a step, or zero."""
    magnitude = max(
        max(1.0, abs(moments.mean) / field.unit, moments.spread / field.unit)
        for moments, field in zip(progress.fields, problem.fields, strict=True)
    )
    scale = min(error_scales(problem, progress))
    error, residual = tolerance * scale, _FIXED_STEP_RESIDUAL * scale
    if tolerance:
        # The longer the step, the more the residual understates the solve's error, which would
        # then pass for time error and hold the steps back.
        times = [field.scales.time for field in problem.fields if field.scales.time]
        conditioning = math.sqrt(1 + dt / (5 * min(times))) if times else 10.0
        residual = settings.residual_per_error * error / conditioning
    bulk = problem.grid.volume * max(field.scales.energy_density for field in problem.fields)
    iterations = settings.max_iterations or (100 if tolerance else 2000)
    return Goal(
        residual=settings.solver_tolerance or max(residual, 100 * _EPSILON * magnitude),
        round_off=1e-3 * _EPSILON * scale,
        energy_noise=_EPSILON * (16 * abs(progress.energy) + 4 * bulk * magnitude),
        negligible_loss=bulk * error**2,
        iterations=iterations,
        patience=max(20, iterations // 10),
    )
