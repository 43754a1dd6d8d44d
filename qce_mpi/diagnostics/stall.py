"""Notices when the step has collapsed and stays there. All its inputs are reduced values."""

from collections import deque
from typing import NamedTuple

from qce_mpi.control.progress import ControllerState
from qce_mpi.stepping.state import StepRecord

_STEPS = 200  # that it must last
_COLLAPSED = 0.01  # of the longest step so far
_FEWEST_REJECTIONS = 6
_FEWEST_STEPS_LEFT = 4000  # at this pace, or else the run will end soon enough


class _Step(NamedTuple):
    dt: float
    is_held: bool  # short, and not for the sake of an output
    rejections: int


class Stall(NamedTuple):
    dt: float
    steps_left: float
    solves_fail: bool  # if not, it may be only a fast event, closely followed

    def describe(self, time: float) -> str:
        return (
            f"The steps have stalled at t = {time:.4g}: the last {_STEPS} had a mean of "
            f"{self.dt:.2g}, which leaves {self.steps_left:.1g} more at this pace."
        )


class StallWatch:
    def __init__(self, end: float) -> None:
        self._end, self._longest_dt = end, 0.0
        self._recent: deque[_Step] = deque(maxlen=_STEPS)

    def after(self, record: StepRecord, pace: ControllerState, target: float) -> Stall | None:
        self._longest_dt = max(self._longest_dt, record.dt)
        is_short = pace.ceiling > 0 or record.dt < _COLLAPSED * self._longest_dt
        self._recent.append(_Step(record.dt, is_short and record.time < target, record.rejections))
        if len(self._recent) < _STEPS or record.step % (_STEPS // 4):
            return None
        sizes, held, rejections = zip(*self._recent, strict=True)
        dt = sum(sizes) / _STEPS
        is_recovering = sum(sizes[-_STEPS // 4 :]) > 2 * sum(sizes[: _STEPS // 4])
        steps_left = (self._end - record.time) / dt
        if sum(held) < 0.9 * _STEPS or is_recovering or steps_left < _FEWEST_STEPS_LEFT:
            return None
        self._recent.clear()
        return Stall(dt, steps_left, pace.ceiling > 0 and sum(rejections) >= _FEWEST_REJECTIONS)
