"""When an output is due."""

import bisect
import math
from decimal import Decimal

from qce_mpi.job.output_keys import Schedule
from qce_mpi.job.schema import TimeSection
from qce_mpi.job.values import seconds

_SAME = 1 + 1e-12  # times this close are one time


def next_time(schedule: Schedule, after: float) -> float:
    """The schedule's first time that is later than `after`, or infinity."""
    after *= _SAME
    times = [math.inf]
    if schedule.every:
        # In decimal, so that three times 0.1 is 0.3.
        times.append(float(Decimal(repr(schedule.every)) * (int(after / schedule.every) + 1)))
    if schedule.at:
        listed = sorted(schedule.at)
        times += listed[bisect.bisect_right(listed, after) :][:1]
    if schedule.per_decade and schedule.start:
        decades = math.log10(after / schedule.start) if after >= schedule.start else -math.inf
        index = math.floor(max(decades * schedule.per_decade, -1)) + 1
        exponent = Decimal(min(index / schedule.per_decade, 700.0))
        times.append(float(Decimal(repr(schedule.start)) * 10**exponent))
    return min(times)


class Timetable:
    """A schedule, for a run that asks about it at every step. Time only moves on."""

    def __init__(self, schedule: Schedule) -> None:
        self.schedule = schedule
        self._next = -math.inf

    def next_time(self, after: float) -> float:
        if after * _SAME**2 >= self._next:
            self._next = next_time(self.schedule, after)
        return self._next

    def is_due(self, step: int, before: float | None, now: float, end: float) -> bool:
        """After the step from `before` to `now`. For a run's first state, `before` is None."""
        schedule = self.schedule
        if schedule.ends and (before is None or now >= end):
            return True
        if schedule.steps and step % schedule.steps == 0:
            return True
        if before is None:
            return now == 0 and (bool(schedule.every) or 0 in (schedule.at or ()))
        return self.next_time(before) <= now * _SAME


def next_target(timetables: list[Timetable], now: float, end: float) -> float:
    """The next time that a step must land on."""
    target = min([end, *(each.next_time(now) for each in timetables if each.schedule.exact)])
    return end if target * _SAME >= end else target


def wall_interval(schedule: Schedule) -> float:
    return math.inf if schedule.wall is None else seconds(schedule.wall)


def count_outputs(schedule: Schedule, time: TimeSection) -> float:
    """As far as it can be known beforehand."""
    count = float(len(schedule.at or ()))
    if schedule.every:
        count += time.end / schedule.every
    if schedule.per_decade and schedule.start:
        count += schedule.per_decade * max(math.log10(time.end) - math.log10(schedule.start), 0)
    steps = time.end / time.dt if time.dt else math.inf
    if schedule.steps and time.dt:
        count += steps / schedule.steps
    return min(count, math.inf if schedule.exact else steps)
