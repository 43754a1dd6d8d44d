"""How closely a step is solved, relative to the fields' scales."""

import math
import sys
from collections.abc import Sequence
from typing import NamedTuple

from qce_mpi.stepping.equation import Evaluation
from qce_mpi.stepping.problem import Problem
from qce_mpi.stepping.rounding import quantise
from qce_mpi.stepping.settings import DEFAULT_CHANGE, Settings
from qce_mpi.stepping.state import Progress

_EPSILON = sys.float_info.epsilon
_FIXED_STEP_RESIDUAL = 1e-12
_LEAST_SCALE = 1e-6  # to which ripples that have been larger are followed as they decay
_UNIFORM = 1e-12  # a spread that may be round-off

# A long step's solve has settled when its residual is under these shares of the step's change and
# of the first residual, and the energy identity misses by less than this share of the dissipation.
_SETTLED_RESIDUAL, _SETTLED_REDUCTION, _SETTLED_IMBALANCE = 0.04, 0.1, 0.4


class Goal(NamedTuple):
    residual: float
    corrects_guess: bool  # however good it seems, since a weak push would else never arrive
    round_off: float  # no residual is known to be smaller
    energy_noise: float  # round-off in the energy
    negligible_loss: float  # the energy of a ripple no larger than the error allowed
    iterations: int
    patience: int  # iterations without a better residual
    share_of_change: float = 0.0  # a long step's residual may instead be this share of its change
    scales: Sequence[float] = ()  # that weigh the fields in that share

    def is_met(self, found: Evaluation, first_residual: float) -> bool:
        return self._is_solved(found) or self._has_settled(found, first_residual)

    def _has_settled(self, found: Evaluation, first_residual: float) -> bool:
        """A stiff preconditioner makes every residual small, so two more signs must agree."""
        if not self.share_of_change:
            return False
        residual, change = (
            sum(square / scale**2 for square, scale in zip(squares, self.scales, strict=True))
            for squares in (found.squares, found.squared_changes)
        )
        return (
            residual <= self.share_of_change**2 * change
            and found.residual <= _SETTLED_REDUCTION * first_residual
            and abs(found.imbalance) <= _SETTLED_IMBALANCE * abs(found.dissipation)
        )

    def _is_solved(self, found: Evaluation) -> bool:
        """With a large dt the diagonal hides the slow motion of interfaces from the residual, but
        not from the energy identity. That must hold to 1% of the dissipation, or, where the field
        is all but at rest, well enough that the energy does not rise."""
        loss = abs(found.dissipation) + 0.01 * abs(found.work)
        allowed = max(0.01 * loss, min(0.9 * loss, self.negligible_loss)) + self.energy_noise
        is_close = max(found.residual, self.round_off) <= self.residual
        return is_close and abs(found.imbalance) <= allowed


def _magnitude(problem: Problem, progress: Progress) -> float:
    """Of the largest values, over their field's scale. Round-off is in proportion to it."""
    return max(
        max(1.0, abs(moments.mean) / field.unit, moments.spread / field.unit)
        for moments, field in zip(progress.fields, problem.fields, strict=True)
    )


def error_scales(
    problem: Problem, progress: Progress, tolerance: float, deviations: float = 10.0
) -> list[float]:
    """What each field's errors are relative to, over its scale.

    Small perturbations are followed relative to their own size, so that they grow or decay on
    time. Among several fields that size is the largest so far, or a grain that has vanished would
    be followed for ever. A stable field shares the others' scale unless it is far smaller.
    """
    # An error under this, times the tolerance, would be lost in round-off.
    resolved = 1e4 * _EPSILON * _magnitude(problem, progress) / (tolerance or 1.0)
    spreads, scales = [], []
    for moments, field in zip(progress.fields, problem.fields, strict=True):
        widest = quantise(max(moments.spread, moments.widest_spread) / field.unit)
        spread = widest if len(problem.fields) > 1 else quantise(moments.spread / field.unit)
        least = min(max(deviations * widest, resolved), _LEAST_SCALE)
        spreads.append(spread)
        scales.append(min(max(deviations * spread, least), max(spread / 2, 1.0)))

    shared = min(max(scales), 1.0)
    for index, (spread, field) in enumerate(zip(spreads, problem.fields, strict=True)):
        can_grow, is_far_smaller = (
            field.scales.homogeneous.curvature < 0,
            scales[index] < shared / 30,
        )
        if not (spread > _UNIFORM and (can_grow or is_far_smaller)):
            scales[index] = max(scales[index], shared)
    return scales


def change_scales(problem: Problem, progress: Progress, tolerance: float) -> list[float]:
    """What each field's change in a long step is relative to, over its scale."""
    return error_scales(problem, progress, tolerance, deviations=2.0)


def step_goal(
    settings: Settings, problem: Problem, progress: Progress, dt: float, tolerance: float
) -> Goal:
    """`tolerance` is the controller's: the error allowed in a step, or zero."""
    magnitude = _magnitude(problem, progress)
    scale = min(error_scales(problem, progress, tolerance))
    error, residual = tolerance * scale, _FIXED_STEP_RESIDUAL * scale
    if tolerance:
        # The longer the step, the more the residual understates the solve's error, which would
        # then pass for time error and hold the steps back.
        times = [field.scales.time for field in problem.fields if field.scales.time]
        conditioning = math.sqrt(1 + dt / (5 * min(times))) if times else 10.0
        residual = settings.residual_per_error * error / conditioning
    bulk = problem.grid.volume * max(field.scales.energy_density for field in problem.fields)
    iterations = settings.max_iterations or (100 if tolerance else 2000)
    least = 100 * _EPSILON * magnitude
    if settings.solver_tolerance:
        residual = settings.solver_tolerance * min(scale, 1.0)
        least = min(least, settings.solver_tolerance)
    goal = Goal(
        residual=max(residual, least),
        corrects_guess=problem.model.is_driven,
        round_off=1e-3 * _EPSILON * scale,
        energy_noise=_EPSILON * (16 * abs(progress.energy) + 4 * bulk * magnitude),
        negligible_loss=bulk * error**2,
        iterations=iterations,
        patience=max(20, iterations // 10),
    )
    if settings.change is None:
        return goal
    goal = goal._replace(scales=change_scales(problem, progress, tolerance))
    if settings.solver_tolerance:
        return goal
    # As the step's own relative error, it is of the second order in the change.
    share = _SETTLED_RESIDUAL * (settings.change / DEFAULT_CHANGE) ** 2 / math.sqrt(conditioning)
    return goal._replace(share_of_change=share)
