"""Steps between the multiples of dt. A target between two of them splits that one step."""

import math

from qce_mpi.control.controller import SAME_TIME, Proposal, StepMeasures
from qce_mpi.control.progress import ControllerState


class FixedSteps:
    tolerance = 0.0
    shortfall = "it did not advance the time"
    remedy = "Lower time.dt, or remove it to adapt the steps"

    def __init__(self, dt: float) -> None:
        self._dt = dt

    def propose(self, state: ControllerState, now: float, target: float) -> Proposal:
        dt = self._dt
        time = (math.floor(now / dt + SAME_TIME) + 1) * dt
        if time > target - SAME_TIME * dt:
            time = target
        is_whole = abs(time - now - dt) <= 8 * math.ulp(time)
        return Proposal(dt if is_whole else time - now, time)

    def judge(
        self, state: ControllerState, dt: float, measures: StepMeasures
    ) -> tuple[bool, ControllerState]:
        return True, state

    def back_off(self, dt: float) -> ControllerState | None:
        return None
