"""Everything that depends on clocks, signals or files, agreed between ranks once a step."""

import math
import os
import signal
import time
from collections import deque
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from qce_mpi.parallel.team import Team
from qce_mpi.runs.signals import received_signal

STOP_FILE = "STOP file"
_LOOK_SECONDS = 0.25  # between looks for the STOP file, which are slow on a shared file system
_SLOW_DISK = 100e6  # bytes a second, assumed until a checkpoint has been timed


class Verdict(NamedTuple):
    stop_reason: str | None
    due_by_wall: set[str]


class Watch:
    def __init__(
        self,
        team: Team,
        stop_file: Path,
        deadline: float,
        intervals: Mapping[str, float],
        checkpoint_bytes: float,
    ) -> None:
        """`deadline` is on the clock of time.time, and `intervals` are seconds between outputs."""
        self._team, self._stop_file, self._intervals = team, stop_file, intervals
        now = self._polled = time.time()
        self._deadline, self._reason = min(
            (deadline, "wall-time limit"), (_slurm_deadline(), "Slurm's deadline")
        )
        self._margin = min(max(0.02 * (self._deadline - now), 0.5), 30.0)
        self._last_output = dict.fromkeys(intervals, now)
        self._step_seconds: deque[float] = deque(maxlen=50)
        self._looked = 0.0
        self.checkpoint_seconds = checkpoint_bytes / _SLOW_DISK

    def poll(self) -> Verdict:
        now = time.time()
        self._step_seconds.append(now - self._polled)
        self._polled = now
        flags = [0.0] * (2 + len(self._intervals))
        if self._team.is_root:  # one clock, and one process at the file system
            if now - self._looked > _LOOK_SECONDS:
                self._looked, flags[0] = now, self._stop_file.exists()
            needed = 2 * (max(self._step_seconds) + self.checkpoint_seconds) + self._margin
            # Not before the first step: a job that is requeued must make progress.
            flags[1] = len(self._step_seconds) > 1 and now + needed >= self._deadline
            flags[2:] = (now - self._last_output[n] >= s for n, s in self._intervals.items())
        number, asked, late, *due = self._team.max([received_signal(), *flags]).tolist()
        reason = None
        if asked:
            reason = STOP_FILE
        elif number:
            reason = signal.Signals(int(number)).name
        elif late:
            reason = self._reason
        return Verdict(
            reason, {name for name, flag in zip(self._intervals, due, strict=True) if flag}
        )

    def wrote(self, name: str) -> None:
        self._last_output[name] = time.time()


def _slurm_deadline() -> float:
    text = os.environ.get("SLURM_JOB_END_TIME", "")
    return float(text) if text.isdigit() and int(text) > 0 else math.inf
