"""The supervisor launches a run in a batch job, tells it the time limit, and requeues the job."""

import contextlib
import math
import os
import shlex
import signal
import subprocess
import sys
import time
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from qce_mpi.batch.launchers import slurm_launcher
from qce_mpi.batch.policy import Ending, decide
from qce_mpi.batch.queues import JobState, Queue, Slurm, present_queue
from qce_mpi.errors import InputError, QceError
from qce_mpi.parallel.environment import END_TIME, LAUNCH, launch_command, launch_environment
from qce_mpi.storage.folder import RunFolder
from qce_mpi.storage.status import read_status
from qce_mpi.storage.text import clock, replace_text, writing

_MOST_REQUEUES = 20
_ERROR_CODES = (2, 3)  # These are the exit statuses of a refusal and of a failed step.
# A STOP file with this text is the supervisor's, and any other is the user's.
_STOP_TEXT = "the batch script's time is nearly up\n"
# The launcher and the queue get this share of the time limit, up to so many seconds.
_RESERVE_SHARE, _RESERVE_SECONDS = 0.05, 30.0


@dataclass
class Supervisor:
    """This supervises the command `words`, which writes a run to `folder`."""

    words: Sequence[str]
    folder: RunFolder
    starts_anew: bool = False
    _was_asked: bool = field(default=False, init=False)
    _was_terminated: bool = field(default=False, init=False)

    def supervise(self, ranks: int | None, launcher: str | None, script: str | None) -> int:
        """Return the exit status of the batch script."""
        self._withdraw_request()  # A killed launch may have left its STOP file.
        for number in (signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2, signal.SIGXCPU):
            signal.signal(number, self._ask_to_stop)
        most_requeues = _most_requeues()
        queue = present_queue(script)
        has_died = self._status().get("state") == "dead"
        checkpoints = self.folder.checkpoints()
        launch = uuid.uuid4().hex
        ranks = ranks or (queue.ranks if queue else None) or 1
        program = [*_program(queue, launch), *self.words]
        for name in _launchers(queue, ranks, launcher or os.environ.get("LAUNCHER")):
            start = launch_command(ranks, name)
            _say(f"Launching with `{shlex.join(start)}`.")
            code = self._run([*start, *program])
            has_begun = self._status().get("launch") == launch
            if has_begun or self._was_asked or code in (0, *_ERROR_CODES):
                break
            _say("The launcher failed before the run began.")
        self._withdraw_request()

        status = self._status()
        if status.get("launch") != launch:
            # A sweep leaves a finished run alone. A refusal has only its exit code to show.
            status = status if status.get("state") == "finished" and code == 0 else {}
        ending = Ending(
            # The launch has ended, even if the lock of a lost host has not yet lapsed.
            state="dead" if status.get("state") == "running" else status.get("state"),
            reason=status.get("reason"),
            job=queue.state(self._was_terminated) if queue else JobState.RUNNING,
            was_asked=self._was_asked,
            died_before=has_died and self.folder.checkpoints() == checkpoints,
            starts_anew=self.starts_anew,
        )
        decision = decide(ending, most_requeues - (queue.requeues if queue else 0))
        if decision.requeues and queue is not None:
            _say(f"Requeueing, since {decision.why}.")
            try:
                queue.requeue()
            except QceError as error:
                raise QceError(f"{error} Submit the script again to go on.") from error
            return 0
        if decision.exit_status:
            _say(f"Not requeued: {'this is no batch job' if decision.requeues else decision.why}.")
        return code if decision.exit_status == 1 and code in _ERROR_CODES else decision.exit_status

    def _run(self, command: list[str]) -> int:
        try:
            return subprocess.call(command, env=launch_environment(), stdin=subprocess.DEVNULL)
        except OSError as error:
            raise InputError(
                f"Cannot start {command[0]}: {error.strerror}. Load your MPI, or set LAUNCHER."
            ) from error

    def _status(self) -> dict[str, Any]:
        with contextlib.suppress(InputError):
            return read_status(self.folder.path)
        return {}

    def _ask_to_stop(self, number: int, frame: object) -> None:
        """Ask by a STOP file, since some launchers pass no signal on and others die of one."""
        self._was_terminated |= number == signal.SIGTERM
        if not self.folder.stop.exists():
            self._was_asked = True
            with contextlib.suppress(QceError), writing(self.folder.stop):
                self.folder.path.mkdir(parents=True, exist_ok=True)
                replace_text(self.folder.stop, _STOP_TEXT)

    def _withdraw_request(self) -> None:
        with contextlib.suppress(OSError):
            if self.folder.stop.read_bytes() == _STOP_TEXT.encode():
                self.folder.stop.unlink()


def _launchers(queue: Queue | None, ranks: int, chosen: str | None) -> list[str | None]:
    """List the launchers to try in turn, until the run begins. None stands for mpirun.

    A second try helps after a node has lost power: it keeps the socket of its last job step, and
    PMIx fails when the requeued job reaches that step's number. And MPICH over UCX passes its trial
    under srun, but now and then sends a line that is too long for Slurm.
    """
    if chosen or not isinstance(queue, Slurm):
        return [chosen, chosen]
    if srun := slurm_launcher(ranks):
        return [srun, srun, None]
    _say(
        "No form of srun works with this MPI. With mpirun, a job that is cancelled or "
        "preempted may lose the steps since its last checkpoint."
    )
    return [None, None]


def _program(queue: Queue | None, launch: str) -> list[str]:
    """Return the command that the launcher starts, up to the run's arguments.

    It sets variables through env, since not every launcher passes them to other nodes.
    """
    variables = {LAUNCH: launch}
    if queue is not None and math.isfinite(left := queue.seconds_left()):
        end_time = time.time() + left - min(_RESERVE_SHARE * left, _RESERVE_SECONDS)
        variables[END_TIME] = f"{end_time:.0f}"
        _say(f"The job has {clock(left)} left.")
    elif queue is not None:
        _say("The queue tells of no time limit. If there is one, give the run --max-walltime.")
    settings = [f"{name}={value}" for name, value in variables.items()]
    return ["/usr/bin/env", *settings, sys.executable, "-m", "qce_mpi"]


def _most_requeues() -> int:
    text = os.environ.get("MOST_REQUEUES") or str(_MOST_REQUEUES)
    if not text.isdigit():
        raise InputError(f"MOST_REQUEUES is {text!r}. Set it to a whole number, or unset it.")
    return int(text)


def _say(text: str) -> None:
    print(f"supervisor: {text}", file=sys.stderr, flush=True)
