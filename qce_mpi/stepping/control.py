"""Step sizes: fixed, or chosen from an error estimate. Both land exactly on a target time."""

import math
from typing import NamedTuple, Protocol

from qce_mpi.stepping.rounding import quantise
from qce_mpi.stepping.settings import Settings
from qce_mpi.stepping.state import ControllerState

_LONG_STEP_REJECTED_ABOVE = 3.0  # times the change that is aimed at
_SNAP = 1e-6  # of a step: a time this near to another is the same time
_REJECTED_ABOVE = 2.0  # tolerances: the estimate is rough, and a rejection wastes a whole solve


class Proposal(NamedTuple):
    dt: float
    time: float


class Verdict(NamedTuple):
    stands: bool
    pace: ControllerState


class Controller(Protocol):
    """It has no memory of its own: each call takes a pace, and may return the next."""

    tolerance: float  # the error allowed in a step; zero if that is not controlled
    remedy: str  # for a step that cannot be taken

    def propose(self, pace: ControllerState, now: float, target: float) -> Proposal: ...

    def judge(self, pace: ControllerState, dt: float, error: float | None) -> Verdict:
        """Of a solved step, whose error is None where it cannot be estimated."""

    def back_off(self, dt: float) -> ControllerState | None:
        """After a solve that failed. None if there is nothing else to try."""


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
    return AdaptiveSteps(settings.tolerance, first_dt, largest_dt, settings.order)


class FixedSteps:
    """Steps between the multiples of dt. A target between two of them splits that one step."""

    tolerance = 0.0
    remedy = "Lower time.dt, or remove it to adapt the steps"

    def __init__(self, dt: float) -> None:
        self._dt = dt

    def propose(self, pace: ControllerState, now: float, target: float) -> Proposal:
        dt = self._dt
        time = (math.floor(now / dt + _SNAP) + 1) * dt
        if time > target - _SNAP * dt:
            time = target
        is_whole = abs(time - now - dt) <= 8 * math.ulp(time)
        return Proposal(dt if is_whole else time - now, time)

    def judge(self, pace: ControllerState, dt: float, error: float | None) -> Verdict:
        return Verdict(stands=True, pace=pace)

    def back_off(self, dt: float) -> ControllerState | None:
        return None


class AdaptiveSteps:
    """Keeps the estimated error of a step, which grows as dt^(order + 1), near the tolerance."""

    remedy = (
        "No smaller step helped. Check that the tolerances are above round-off, that the energy is "
        "bounded below, and that the grid resolves the interface"
    )

    def __init__(self, tolerance: float, first_dt: float, largest_dt: float, order: int) -> None:
        self.tolerance, self._power = tolerance, -1 / (order + 1)
        self._first_dt, self._largest_dt = first_dt, largest_dt

    def propose(self, pace: ControllerState, now: float, target: float) -> Proposal:
        dt, left = min(pace.next_dt or self._first_dt, self._largest_dt), target - now
        if left <= dt * (1 + _SNAP):
            return Proposal(left, target)
        if left < 3 * dt:  # equal steps to the target, so that none is a sliver
            dt = left / math.ceil(left / dt)
        return Proposal(dt, now + dt)

    def judge(self, pace: ControllerState, dt: float, error: float | None) -> Verdict:
        if error is None:
            return Verdict(stands=True, pace=pace._replace(next_dt=pace.next_dt or self._first_dt))
        stands, factor = self._rate(error)
        factor = quantise(min(max(factor, 0.2), 2.0))
        wanted = dt * factor
        if stands and factor >= 1:  # a step cut short by its target says little about longer ones
            wanted = max(wanted, min(pace.next_dt, 4 * dt))
        ceiling = 1.05 * pace.ceiling
        wanted = min(wanted, ceiling or math.inf)
        return Verdict(
            stands, ControllerState(wanted, ceiling=0.0 if ceiling > 1e3 * wanted else ceiling)
        )

    def _rate(self, error: float) -> tuple[bool, float]:
        """Whether the step is accepted, and the factor by which the next should be longer."""
        excess = error / self.tolerance
        return excess <= _REJECTED_ABOVE, 0.9 * max(excess, 1e-9) ** self._power

    def back_off(self, dt: float) -> ControllerState | None:
        return ControllerState(next_dt=dt / 2, ceiling=dt / 2)


class LongSteps(AdaptiveSteps):
    """Keeps the typical change of a step near `change`, and is given that in place of an error.

    The typical size of a change d is sum(d^2) / sum(|d|). A vanishing droplet counts by its area
    there, so a large box, which always has one, takes the steps of a small box.
    """

    def __init__(self, tolerance: float, first_dt: float, largest_dt: float, change: float) -> None:
        super().__init__(tolerance, first_dt, largest_dt, order=2)
        self._change = change

    def _rate(self, error: float) -> tuple[bool, float]:
        # The root smooths the steps where single events do show, as in a small box.
        # Steps that grew faster would make the filter feed the stiff modes.
        excess = error / self._change
        return excess <= _LONG_STEP_REJECTED_ABOVE, min(max(excess, 1e-9) ** -0.5, 1.5)
