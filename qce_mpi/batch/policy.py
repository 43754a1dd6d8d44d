"""This module decides what becomes of a batch job once its launcher has ended.

Launchers turn one and the same ending into 0, 75, 141 or 205, so their exit codes decide nothing.
The run's own status and the queue's record of the job do.
"""

from typing import NamedTuple

from qce_mpi.batch.queues import JobState
from qce_mpi.errors import RESUMABLE
from qce_mpi.storage.status import STEP_LIMIT, STOP_FILE


class Ending(NamedTuple):
    state: str | None  # the state in this launch's status, or None if no run began
    reason: str | None
    job: JobState
    was_asked: bool = False  # The supervisor wrote the STOP file.
    died_before: bool = False  # The launch before died too, and no checkpoint has come since.
    starts_anew: bool = False  # The command overwrites, so another launch would get no further.


class Decision(NamedTuple):
    requeues: bool
    exit_status: int  # This applies if the job is not requeued.
    why: str


def decide(ending: Ending, requeues_left: int) -> Decision:
    if ending.state == "finished" or ending.reason == STEP_LIMIT:
        return Decision(False, 0, "the run has gone as far as its job asks")
    if ending.state == "stopped" and ending.reason == STOP_FILE and not ending.was_asked:
        return Decision(False, RESUMABLE, "a STOP file stopped the run")
    status = RESUMABLE if ending.state == "stopped" else 1
    if ending.job is JobState.WITHDRAWN:
        return Decision(False, status, "the job was cancelled, or the queue is taking it back")
    if ending.job is JobState.PREEMPTED:
        return Decision(True, status, "the job was preempted")
    if ending.state in (None, "failed"):
        return Decision(False, 1, "the run failed" if ending.state else "the run did not begin")
    if ending.state == "dead" and ending.died_before:
        return Decision(False, 1, "the run has died twice since its last checkpoint")
    if ending.state == "stopped" and ending.starts_anew:
        return Decision(False, status, "the run would begin anew. Give it a longer time limit")
    if requeues_left <= 0:
        return Decision(False, status, "MOST_REQUEUES is used up. Submit the script again")
    what = "died" if ending.state == "dead" else f"stopped ({ending.reason})"
    return Decision(True, status, f"the run {what}")
