"""When a step may be solved in single precision, and whether its result may stand.

The state is in double precision either way. Every input here is a reduced value, and all that is
remembered is in the state's `PrecisionState`, so that all ranks, and a restart, decide alike.
"""

import math

import numpy as np

from qce_mpi.model.fields import TIME
from qce_mpi.stepping.equation import Evaluation
from qce_mpi.stepping.gauge import Reading
from qce_mpi.stepping.problem import Problem
from qce_mpi.stepping.state import PrecisionState, Progress
from qce_mpi.stepping.tolerances import Goal

_ROUNDING = float(np.finfo(np.float32).eps) / 2
_GOAL_OVER_ROUNDING = 8.0
_LOSS_OVER_NOISE = 10.0  # so that the reported energy falls too
_ENERGY_ACCURACY = 5e-7
_SHORTEST_STEP = 1e-5  # of t, which a formula is given in single precision too
_PATIENCE = 6  # iterations without a better residual, after which single precision has stalled
_LONGEST_WAIT = 256  # steps


def single_goal(problem: Problem, progress: Progress, goal: Goal, dt: float) -> Goal | None:
    """The goal of an attempt in single precision, if one is worth making."""
    caution = progress.precision
    magnitude = max(
        (moments.spread + min(abs(moments.mean), field.unit)) / field.unit
        for moments, field in zip(progress.fields, problem.fields, strict=True)
    )
    is_tight = goal.residual < _GOAL_OVER_ROUNDING * _ROUNDING * magnitude
    is_tight |= TIME in problem.model.given and dt < _SHORTEST_STEP * progress.time
    expected_loss = caution.dissipation * dt / progress.last_dt if progress.last_dt else math.inf
    is_near_rest = not expected_loss > 3 * _LOSS_OVER_NOISE * caution.energy_noise
    if is_tight or is_near_rest or progress.step < caution.double_until:
        return None
    return goal._replace(patience=_PATIENCE)


def may_stand(energy_before: float, found: Evaluation, reading: Reading, is_filtered: bool) -> bool:
    """The energy was summed in double precision, and must confirm what the solve believes.

    A filtered one has shown half of the dissipation, and may have lost more.
    """
    mismatch = reading.energy - energy_before + found.dissipation - found.imbalance
    mismatch -= found.work + reading.work
    is_clear = found.dissipation > least_fall(reading)
    return is_clear and (is_filtered or abs(mismatch) < 0.05 * found.dissipation)


def least_fall(reading: Reading) -> float:
    """That an energy from operands in single precision must show, to have fallen for certain."""
    return _LOSS_OVER_NOISE * reading.energy_noise


def energy_is_accurate(reading: Reading) -> bool:
    """Not where it is a small difference of large terms."""
    return reading.energy_noise < _ENERGY_ACCURACY * abs(reading.energy)


def after_failure(caution: PrecisionState, step: int) -> PrecisionState:
    """Each failure doubles the wait, so that few solves are wasted where it cannot work."""
    wait = min(max(2 * caution.wait, 2), _LONGEST_WAIT)
    return caution._replace(double_until=step + wait, wait=wait)


def after_step(
    caution: PrecisionState, found: Evaluation, reading: Reading, was_single: bool
) -> PrecisionState:
    return caution._replace(
        dissipation=found.dissipation,
        energy_noise=reading.energy_noise,
        wait=3 * caution.wait // 4 if was_single else caution.wait,
    )
