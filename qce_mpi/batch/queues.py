"""This module asks Slurm or PBS about the present job, and requeues it."""

import contextlib
import itertools
import math
import os
import re
import subprocess
import time
from abc import ABC, abstractmethod
from enum import Enum, auto
from pathlib import Path

from qce_mpi.errors import InputError, QceError
from qce_mpi.job.values import seconds

_PAUSES = (1, 5, 15)  # seconds before each further try, since a busy controller drops requests
_ANSWER_SECONDS = 60


class JobState(Enum):
    RUNNING = auto()
    PREEMPTED = auto()  # It is in its grace time.
    OUT_OF_TIME = auto()
    WITHDRAWN = auto()  # It was cancelled, or the queue is taking it back by itself.


class Queue(ABC):
    ranks: int | None  # the number of ranks that the job was given
    requeues: int  # the number of requeues so far

    @abstractmethod
    def seconds_left(self) -> float:
        """Return the job's remaining time, or infinity if no limit can be found."""

    @abstractmethod
    def state(self, was_terminated: bool) -> JobState:
        """Return the job's state. `was_terminated` says whether the script received a SIGTERM."""

    @abstractmethod
    def requeue(self) -> None: ...


def present_queue(script: str | None) -> Queue | None:
    if "SLURM_JOB_ID" in os.environ:
        return Slurm()
    if "PBS_NODEFILE" in os.environ:
        return Pbs(script)
    return None


class Slurm(Queue):
    def __init__(self) -> None:
        self.ranks = _count("SLURM_NTASKS")
        self.requeues = _count("SLURM_RESTART_COUNT") or 0
        self._job = os.environ["SLURM_JOB_ID"]
        # One task of an array has the whole array's number for its own.
        if "SLURM_ARRAY_JOB_ID" in os.environ:
            self._job = "{SLURM_ARRAY_JOB_ID}_{SLURM_ARRAY_TASK_ID}".format_map(os.environ)

    def _facts(self) -> dict[str, str]:
        """Return scontrol's record of the job, or an empty one if it does not answer.

        The first line is skipped, since it has the job's name, which could hold anything.
        """
        with contextlib.suppress(QceError):
            text = _call(["scontrol", "show", "job", self._job]).partition("\n")[2]
            return dict(reversed(re.findall(r"(\w+)=(\S*)", text)))
        return {}

    def seconds_left(self) -> float:
        facts = self._facts()
        return _left(facts.get("TimeLimit"), facts.get("RunTime"))

    def state(self, was_terminated: bool) -> JobState:
        facts = self._facts()
        if not facts:
            return JobState.WITHDRAWN if was_terminated else JobState.RUNNING
        if facts.get("JobState") == "RUNNING":
            is_preempted = facts.get("PreemptTime", "None") != "None"
            return JobState.PREEMPTED if is_preempted else JobState.RUNNING
        return JobState.OUT_OF_TIME if facts.get("Reason") == "TimeLimit" else JobState.WITHDRAWN

    def requeue(self) -> None:
        print(_call(["scontrol", "requeue", self._job]), end="", flush=True)


class Pbs(Queue):
    """A PBS job cannot requeue itself, so it submits its script again."""

    # The next submission keeps these options of qsub. Each takes one value.
    _KEPT = ("-l", "-q", "-A", "-P", "-N", "-M", "-m", "-o", "-e", "-j", "-p")

    def __init__(self, script: str | None) -> None:
        self._script = os.environ.get("SCRIPT") or script
        self.ranks = len(Path(os.environ["PBS_NODEFILE"]).read_text().split())
        self.requeues = _count("ROUND") or 0
        self._facts: dict[str, str] = {}
        if "PBS_JOBID" in os.environ:
            with contextlib.suppress(QceError):
                text = _call(["qstat", "-f", os.environ["PBS_JOBID"]]).replace("\n\t", "")
                self._facts = dict(re.findall(r"^ +(\S+) = (.*)$", text, re.MULTILINE))

    def seconds_left(self) -> float:
        limit = self._facts.get("Resource_List.walltime")
        left = _left(limit, self._facts.get("resources_used.walltime"))
        try:
            return min(left, seconds(given)) if (given := os.environ.get("WALLTIME")) else left
        except ValueError as error:
            raise InputError(f"WALLTIME: {error}") from None

    def state(self, was_terminated: bool) -> JobState:
        return JobState.WITHDRAWN if was_terminated else JobState.RUNNING

    def requeue(self) -> None:
        """Call qsub only once, since a submission that timed out may still have arrived."""
        if self._script is None:
            raise QceError('PBS needs the script to submit. Give `supervise` --script "$0".')
        words = self._facts.get("Submit_arguments") or self._facts.get("submit_args", "")
        options = []
        for word, following in itertools.pairwise([*words.split(), ""]):
            if word in self._KEPT:
                options += [word, following]
            elif word.startswith(self._KEPT):
                options.append(word)
            elif word.startswith("group_list="):
                options += ["-W", word]
        if (task := _count("PBS_ARRAY_INDEX")) is not None:
            options += ["-J", f"{task}-{task + 1}:2"]  # An array of one must be written so.
        command = ["qsub", "-V", *options, self._script]
        print(_call(command, {"ROUND": str(self.requeues + 1)}, pauses=()), end="", flush=True)


def _count(name: str) -> int | None:
    text = os.environ.get(name, "")
    return int(text) if text.isdigit() else None


def _left(limit: str | None, used: str | None) -> float:
    """Return `limit` minus `used` in seconds. Both are written as [D-]HH:MM:SS."""

    def duration(text: str | None) -> float | None:
        if not (match := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d+):(\d+)", text or "")):
            return None
        days, hours, minutes, rest = (int(part or 0) for part in match.groups())
        return 60 * (60 * (24 * days + hours) + minutes) + rest

    return (duration(limit) or math.inf) - (duration(used) or 0)


def _call(
    command: list[str], variables: dict[str, str] | None = None, pauses: tuple[int, ...] = _PAUSES
) -> str:
    for pause in (0, *pauses):
        time.sleep(pause)
        try:
            result = subprocess.run(
                command,
                env=os.environ | (variables or {}),
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
                errors="replace",
                timeout=_ANSWER_SECONDS,
            )
        except OSError as error:
            raise QceError(f"{command[0]} cannot be run: {error.strerror}.") from error
        except subprocess.TimeoutExpired:
            cause = f"no answer in {_ANSWER_SECONDS} s"
            continue
        if result.returncode == 0:
            return result.stdout
        cause = result.stderr.strip()
    raise QceError(f"`{' '.join(command)}` failed: {cause}.")
