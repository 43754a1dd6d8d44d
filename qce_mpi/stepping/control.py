"""Step sizes: fixed, or chosen from an error estimate. Both land exactly on a target time."""

import math
from typing import NamedTuple

from qce_mpi.stepping.rounding import coarsely
from qce_mpi.stepping.state import Progress

_SNAP = 1e-6  # of a step: a time this near to another is the same time
_REJECTED_ABOVE = 2.0  # tolerances: the estimate is rough, and a rejection wastes a whole solve


class Proposal(NamedTuple):
    dt: float
    time: float


class FixedSteps:
    """Steps between the multiples of dt. A target between two of them splits that one step."""

    def __init__(self, dt: float) -> None:
        self.dt = dt

    def propose(self, progress: Progress, target: float) -> Proposal:
        dt, now = self.dt, progress.time
        time = (math.floor(now / dt + _SNAP) + 1) * dt
        if time > target - _SNAP * dt:
            time = target
        is_whole = abs(time - now - dt) <= 8 * math.ulp(time)
        return Proposal(dt if is_whole else time - now, time)


class AdaptiveSteps:
    """Keeps the estimated error of a step, which is of third order in dt, near the tolerance."""

    def __init__(self, tolerance: float, first_dt: float, largest_dt: float) -> None:
        self.tolerance = tolerance
        self._first_dt, self._largest_dt = first_dt, largest_dt

    def propose(self, progress: Progress, target: float) -> Proposal:
        dt, left = min(progress.next_dt or self._first_dt, self._largest_dt), target - progress.time
        if left <= dt * (1 + _SNAP):
            return Proposal(left, target)
        if left < 3 * dt:  # equal steps to the target, so that none is a sliver
            dt = left / math.ceil(left / dt)
        return Proposal(dt, progress.time + dt)

    def judge(self, progress: Progress, dt: float, error: float | None) -> bool:
        """Whether a step with this error stands, given in tolerances. Sets the next step's size."""
        if error is None:
            progress.next_dt = progress.next_dt or self._first_dt
            return True
        factor = coarsely(min(max(0.9 * max(error, 1e-9) ** (-1 / 3), 0.2), 2.0))
        stands = error <= _REJECTED_ABOVE
        wanted = dt * factor
        if stands and factor >= 1:  # a step cut short by its target says little about longer ones
            wanted = max(wanted, min(progress.next_dt, 4 * dt))
        if progress.dt_ceiling:
            progress.dt_ceiling *= 1.05
            wanted = min(wanted, progress.dt_ceiling)
            if progress.dt_ceiling > 1e3 * wanted:
                progress.dt_ceiling = 0.0
        progress.next_dt = wanted
        return stands

    def back_off(self, progress: Progress, dt: float) -> None:
        """After a solve that failed."""
        progress.next_dt = progress.dt_ceiling = dt / 2
