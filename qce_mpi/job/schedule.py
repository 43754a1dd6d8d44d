"""This module tells when an output is due."""

import bisect
import math
from decimal import Decimal

from qce_mpi.job.output_keys import Schedule
from qce_mpi.job.schema import TimeSection
from qce_mpi.job.values import seconds

_SAME = 1 + 1e-12  # Two times within this ratio count as the same.


def next_time(schedule: Schedule, after: float) -> float:
    """Return the schedule's first time that is later than `after`, or infinity."""
    after *= _SAME
    times = [math.inf]
    if schedule.every:
        # Decimal arithmetic makes three times 0.1 exactly 0.3.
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
    """A timetable caches a schedule's next time, since a run asks for it at every step.

    The times that it is asked about must not decrease.
    """

    def __init__(self, schedule: Schedule) -> None:
        self.schedule = schedule
        self._next = -math.inf

    def next_time(self, after: float) -> float:
        if after * _SAME**2 >= self._next:
            self._next = next_time(self.schedule, after)
        return self._next

    def is_due(self, step: int, before: float | None, now: float, end: float) -> bool:
        """Return whether an output is due after the step from `before` to `now`.

        For a run's first state, `before` is None.
        """
        schedule = self.schedule
        if schedule.ends and (before is None or now >= end):
            return True
        if schedule.steps and step % schedule.steps == 0:
            return True
        if before is None:
            return now == 0 and (bool(schedule.every) or 0 in (schedule.at or ()))
        return self.next_time(before) <= now * _SAME


def next_target(timetables: list[Timetable], now: float, end: float) -> float:
    """Return the next time that a step must land on."""
    target = min([end, *(table.next_time(now) for table in timetables if table.schedule.exact)])
    return end if target * _SAME >= end else target


def wall_interval(schedule: Schedule) -> float:
    return math.inf if schedule.wall is None else seconds(schedule.wall)


def count_outputs(schedule: Schedule, time: TimeSection) -> float:
    """Estimate the number of outputs, as far as it can be known before the run."""
    count = float(len(schedule.at or ()))
    if schedule.every:
        count += time.end / schedule.every
    if schedule.per_decade and schedule.start:
        count += schedule.per_decade * max(math.log10(time.end) - math.log10(schedule.start), 0)
    steps = time.end / time.dt if time.dt else math.inf
    if schedule.steps and time.dt:
        count += steps / schedule.steps
    return min(count, math.inf if schedule.exact else steps)
