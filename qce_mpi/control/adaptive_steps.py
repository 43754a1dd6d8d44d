"""Chooses each step from a measure of the last: its error, or for long steps its typical change."""

import math

from qce_mpi.control.controller import SAME_TIME, Controller, Proposal, StepMeasures
from qce_mpi.control.fixed_steps import FixedSteps
from qce_mpi.control.progress import ControllerState
from qce_mpi.control.settings import Settings
from qce_mpi.discretisation.rounding import quantise

# A step is rejected above so many times its aim. The measures are rough, and a solve is dear.
_MOST_ERROR, _MOST_CHANGE = 2.0, 3.0


def make_controller(settings: Settings, fastest_rate: float) -> Controller:
    if settings.dt is not None:
        return FixedSteps(settings.dt)
    # The midpoint rule does not damp what it does not resolve, so begin with every mode resolved.
    # The step then doubles as fast as the stiff ones die out.
    largest_dt = settings.max_dt or math.inf
    if settings.change is not None:
        first_dt = 4 * settings.change / fastest_rate
        return LongSteps(settings.tolerance, first_dt, largest_dt, settings.change)
    first_dt = settings.tolerance ** (1 / 3) / fastest_rate
    return ErrorControl(settings.tolerance, first_dt, largest_dt, settings.order)


class ErrorControl:
    """It keeps the estimated error of a step, which grows as dt^(order + 1), near the tolerance."""

    shortfall = "its error could not be brought within time.tolerance"
    remedy = (
        "No smaller step helped. Check that the tolerances are above round-off, that the energy is "
        "bounded below, and that the grid resolves the interface"
    )

    def __init__(self, tolerance: float, first_dt: float, largest_dt: float, order: int) -> None:
        self.tolerance, self._order = tolerance, order
        self._first_dt, self._largest_dt = first_dt, largest_dt

    def propose(self, state: ControllerState, now: float, target: float) -> Proposal:
        dt, left = min(state.next_dt or self._first_dt, self._largest_dt), target - now
        if left <= dt * (1 + SAME_TIME):
            return Proposal(left, target)
        if left < 3 * dt:  # Equal steps go to the target, so that none is a sliver.
            dt = left / math.ceil(left / dt)
        return Proposal(dt, now + dt)

    def judge(
        self, state: ControllerState, dt: float, measures: StepMeasures
    ) -> tuple[bool, ControllerState]:
        if measures.error is None:
            return True, state._replace(next_dt=state.next_dt or self._first_dt)
        excess = measures.error / self.tolerance
        factor = 0.9 * max(excess, 1e-9) ** (-1 / (self._order + 1))
        return _resized(state, dt, factor, is_accepted=excess <= _MOST_ERROR)

    def back_off(self, dt: float) -> ControllerState | None:
        return ControllerState(next_dt=dt / 2, ceiling=dt / 2)


class LongSteps(ErrorControl):
    """It keeps the typical change of a step near `change`.

    The typical size of a change d is sum(d^2) / sum(|d|). A vanishing droplet counts by its area
    there, so a large box, which always has one, takes the steps of a small box.
    """

    shortfall = "its change could not be brought near time.change"

    def __init__(self, tolerance: float, first_dt: float, largest_dt: float, change: float) -> None:
        super().__init__(tolerance, first_dt, largest_dt, order=2)
        self._change = change

    def judge(
        self, state: ControllerState, dt: float, measures: StepMeasures
    ) -> tuple[bool, ControllerState]:
        # The root smooths the steps where single events do show, as in a small box.
        # Steps that grew faster would make the filter feed the stiff modes.
        excess = measures.typical_change / self._change
        factor = min(max(excess, 1e-9) ** -0.5, 1.5)
        return _resized(state, dt, factor, is_accepted=excess <= _MOST_CHANGE)


def _resized(
    state: ControllerState, dt: float, factor: float, is_accepted: bool
) -> tuple[bool, ControllerState]:
    factor = quantise(min(max(factor, 0.2), 2.0))
    next_dt = dt * factor
    if is_accepted and factor >= 1:  # A step cut short by its target says little about longer ones.
        next_dt = max(next_dt, min(state.next_dt, 4 * dt))
    ceiling = 1.05 * state.ceiling
    next_dt = min(next_dt, ceiling or math.inf)
    return is_accepted, ControllerState(next_dt, 0.0 if ceiling > 1e3 * next_dt else ceiling)
