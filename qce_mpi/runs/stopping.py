"""Once a step, the ranks agree here on all that depends on clocks, signals or the STOP file."""

import math
import os
import signal
import time
from collections import deque
from collections.abc import Mapping
from pathlib import Path

from qce_mpi.kernels.cache import compiling_seconds
from qce_mpi.parallel.environment import END_TIME
from qce_mpi.parallel.team import Team
from qce_mpi.runs.signals import received_signal
from qce_mpi.storage.status import STOP_FILE

CHECKPOINTS = "checkpoints"  # the name of their schedule
_STOP_FILE_SECONDS = 0.25  # Looking for the file more often is slow on a shared file system.


class Watch:
    def __init__(
        self,
        team: Team,
        stop_file: Path,
        deadline: float,
        intervals: Mapping[str, float],
        checkpoint_seconds: float | None,
    ) -> None:
        """`deadline` is on the clock of time.time, and `intervals` are seconds between outputs.

        `checkpoint_seconds` is what an earlier launch measured. Without that, a run that has a
        deadline writes a checkpoint after its first step, to time it.
        """
        self._team, self._stop_file, self._intervals = team, stop_file, intervals
        now = time.time()
        self._deadline, self._reason = min(
            (deadline, "wall-time limit"),
            (_time_in(END_TIME), "wall-time limit of the queue"),
            (_time_in("SLURM_JOB_END_TIME"), "Slurm's deadline"),
        )
        self._margin = min(max(0.02 * (self._deadline - now), 0.5), 30.0)
        self._last_output = dict.fromkeys(intervals, now)
        self._step_seconds: deque[float] = deque(maxlen=50)
        self._stop_file_checked = 0.0
        self._checkpoint_seconds = checkpoint_seconds
        self._checkpointing = 0.0  # the seconds spent on all checkpoints
        self._polled = self._stepping_clock()

    def _stepping_clock(self) -> float:
        """Return a clock without compiling and checkpoints, which the next step will not repeat."""
        return time.monotonic() - compiling_seconds() - self._checkpointing

    def poll(self) -> tuple[str | None, set[str]]:
        """Return any reason to stop, and the outputs due by wall time. All ranks must call this."""
        now = time.time()
        stepping = self._stepping_clock()
        self._step_seconds.append(stepping - self._polled)
        self._polled = stepping
        flags = [0.0] * (2 + len(self._intervals))
        if self._team.is_root:  # Only one clock decides, and only one rank looks for the file.
            if now - self._stop_file_checked > _STOP_FILE_SECONDS:
                self._stop_file_checked = now
                flags[0] = self._stop_file.exists()
            needed = 2 * (max(self._step_seconds) + (self._checkpoint_seconds or 0)) + self._margin
            # The deadline waits for the first step, since a requeued job must make progress.
            has_stepped = len(self._step_seconds) > 1
            flags[1] = has_stepped and now + needed >= self._deadline
            flags[2:] = (self._is_due(name, now, has_stepped) for name in self._intervals)
        agreed = self._team.max([received_signal(), *flags]).tolist()
        signal_number, has_stop_file, is_late, *due = agreed
        reason = None
        if has_stop_file:
            reason = STOP_FILE
        elif signal_number:
            reason = signal.Signals(int(signal_number)).name
        elif is_late:
            reason = self._reason
        return reason, {name for name, flag in zip(self._intervals, due, strict=True) if flag}

    def _is_due(self, name: str, now: float, has_stepped: bool) -> bool:
        is_untimed = name == CHECKPOINTS and self._checkpoint_seconds is None
        if is_untimed and has_stepped and self._deadline < math.inf:
            return True
        return now - self._last_output[name] >= self._intervals[name]

    def wrote(self, name: str, seconds: float) -> None:
        self._last_output[name] = time.time()
        if name == CHECKPOINTS:
            self._checkpoint_seconds = seconds
            self._checkpointing += seconds


def _time_in(variable: str) -> float:
    text = os.environ.get(variable, "")
    return float(text) if text.isdigit() and int(text) > 0 else math.inf
