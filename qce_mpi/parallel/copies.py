"""This module detects tasks of one srun that should form one run, but each started their own.

A container or a wrapper can hide the launcher from MPI. Its tasks then look like those of a farm,
and only their identical commands give them away. They cannot talk through MPI, so each leaves a
note in a folder that is named after the command.
"""

import atexit
import contextlib
import hashlib
import os
import time
from collections.abc import Sequence
from pathlib import Path

from qce_mpi.errors import InputError

_MEETING_SECONDS = 2.0  # The tasks of one srun are assumed to start within this time.
_REPORTED = "reported"  # The first task to notice leaves this note, and prints the error.
_STEP = ("SLURM_JOB_ID", "SLURM_RESTART_COUNT", "SLURM_STEP_ID", "SLURM_LAUNCH_NODE_IPADDR")


def step_identity() -> str | None:
    """Name the step of several tasks that this process belongs to, if there is one."""
    tasks = os.environ.get("SLURM_STEP_NUM_TASKS", "")
    if not tasks.isdigit() or int(tasks) < 2 or "SLURM_PTY_PORT" in os.environ:
        return None
    return " ".join(os.environ.get(name, "") for name in _STEP)


def refuse_copies(step: str, words: Sequence[str], home: Path) -> None:
    """Raise an error if another task of `step` has the same command in the same folder.

    Call this in a process that is rank 0 of 1. If `home` cannot be written, nothing is detected.
    """
    # The inode tells apart the nodes' own disks, where one path may name different folders.
    command = repr((step, os.getcwd(), os.stat(".").st_ino, list(words)))
    meeting = home / f"launch-{hashlib.sha256(os.fsencode(command)).hexdigest()[:24]}"
    task = os.environ.get("SLURM_PROCID", "0")
    try:
        meeting.mkdir(parents=True, exist_ok=True)
        (meeting / task).touch()
        atexit.register(_leave, meeting / task)
        time.sleep(_MEETING_SECONDS)
        tasks = sorted(set(os.listdir(meeting)) - {_REPORTED}, key=lambda name: (len(name), name))
    except OSError:
        return
    if len(tasks) > 1:
        error = InputError(
            f"Tasks {tasks[0]} and {tasks[1]} of this srun have the same command in the same "
            "folder, but each is rank 0 of 1, so they would all do the whole run. Give srun the "
            "--mpi option of your MPI, such as --mpi=pmix, and let any container or wrapper pass "
            "the environment on. For a farm, give each task its own job or --out."
        )
        try:
            (meeting / _REPORTED).touch(exist_ok=False)
            atexit.register(_leave, meeting / _REPORTED)
        except OSError as refusal:
            error.is_echo = isinstance(refusal, FileExistsError)
        # The others must still find this note, and the reporting task must not be killed first.
        time.sleep(_MEETING_SECONDS * (1.5 if error.is_echo else 1))
        raise error


def _leave(note: Path) -> None:
    with contextlib.suppress(OSError):
        note.unlink()
        note.parent.rmdir()
