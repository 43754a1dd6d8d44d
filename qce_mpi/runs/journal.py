"""This module reports on a run in the log, in status.json and on the display, from rank 0 only."""

import contextlib
import os
import socket
import time
from collections.abc import Collection, Mapping
from typing import Any

from qce_mpi.errors import InputError
from qce_mpi.parallel.environment import LAUNCH
from qce_mpi.runs.time_left import TimeLeft
from qce_mpi.stepping.state import StepRecord
from qce_mpi.storage.folder import RunFolder
from qce_mpi.storage.status import read_status, write_status
from qce_mpi.storage.text import clock, printable, writing

_STATUS_SECONDS = 1.0


class Display:
    """This base class shows nothing. The command line has displays that do."""

    def message(self, text: str) -> None:
        pass

    def progress(self, status: dict[str, Any], line: str | None) -> None:
        """Show the status. This is called about once a second, with any new progress `line`."""

    def close(self) -> None:
        pass


class Journal:
    def __init__(
        self, folder: RunFolder, display: Display, facts: dict[str, Any], time_left: TimeLeft
    ) -> None:
        self._folder, self._display, self._time_left = folder, display, time_left
        self._status: dict[str, Any] = {"state": "running", "reason": None, **facts, "warnings": {}}
        self._status |= {"host": socket.gethostname(), "pid": os.getpid()}
        if LAUNCH in os.environ:
            self._status["launch"] = os.environ[LAUNCH]
        self._began = self._logged = time.monotonic()
        self._updated = -_STATUS_SECONDS

    def say(self, text: str) -> None:
        self._display.message(printable(text))
        self._log(text)

    def warn(self, warnings: Mapping[str, str]) -> None:
        """Log the first warning on each topic, and keep its latest text in the status."""
        for topic, text in warnings.items():
            if topic not in self._status["warnings"]:
                self.say(f"warning: {text}")
            self._status["warnings"][topic] = text

    def note_warnings(self, warnings: list[str]) -> None:
        """Replace the status's warnings about the job. The log has them already."""
        kept = {k: text for k, text in self._status["warnings"].items() if not k.startswith("job")}
        self._status["warnings"] = {f"job {n}": text for n, text in enumerate(warnings, 1)} | kept

    def recall(self, outdated: Collection[str]) -> None:
        """Take over an earlier launch's checkpoint time, and its warnings but the `outdated`."""
        with contextlib.suppress(InputError):
            earlier = read_status(self._folder.path)
            warnings = dict(earlier.get("warnings", {}))
            self._status["warnings"] = {k: warnings[k] for k in warnings if k not in outdated}
            if isinstance(seconds := earlier.get("checkpoint_seconds"), float):
                self.note_checkpoint(seconds)

    @property
    def checkpoint_seconds(self) -> float | None:
        return self._status.get("checkpoint_seconds")

    def note_checkpoint(self, seconds: float) -> None:
        self._status["checkpoint_seconds"] = round(seconds, 4)

    def _log(self, text: str) -> None:
        stamp = time.strftime("%Y-%m-%d %H:%M:%S")
        with writing(self._folder.log), self._folder.log.open("a", encoding="utf-8") as file:
            file.writelines(f"{stamp}  {line}\n" for line in printable(text).split("\n"))

    def update(self, record: StepRecord) -> None:
        now = time.monotonic()
        if now - self._updated < _STATUS_SECONDS:
            return
        self._write_status(record)
        line = None
        # The log gets a line often at first, and every five minutes in a long run.
        if now - self._logged >= min(max((now - self._began) / 10, 2.0), 300.0):
            self._logged = now
            left = self._status["seconds_left"]
            line = (
                f"step {record.step}  t = {record.time:.6g}  dt = {record.dt:.3g}  "
                f"E = {record.energy:.8g}  {record.iterations} iterations"
                + ("" if left is None else f"  about {clock(left)} left")
            )
            self._log(line)
        self._display.progress(self._status, line)

    def finish(self, record: StepRecord, state: str, reason: str, **more: Any) -> None:
        self._status |= {"state": state, "reason": reason, **more}
        self._display.close()
        self._write_status(record)

    def fail(self, record: StepRecord, state: str, reason: str) -> None:
        """Record a failure in the status and the log, as far as the disk still allows."""
        with contextlib.suppress(Exception):
            self.finish(record, state, reason)
        with contextlib.suppress(Exception):
            self._log(f"failed: {reason}")

    def _write_status(self, record: StepRecord) -> None:
        now = self._updated = time.monotonic()
        left = self._time_left.estimate(now, record.step, record.time)
        self._status |= {
            "step": record.step,
            "time": record.time,
            "progress": min(record.time / self._status["end"], 1.0),
            "dt": record.dt,
            "energy": record.energy,
            "wall_seconds": round(now - self._began, 3),
            "seconds_left": 0.0 if self._status["state"] == "finished" else left,
            "updated": time.strftime("%Y-%m-%dT%H:%M:%S%z"),
        }
        write_status(self._folder, self._status)
