"""This module claims a folder for a run, without losing what is in it."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Literal

from qce_mpi.errors import InputError
from qce_mpi.job.reading import load_job
from qce_mpi.job.schema import Job
from qce_mpi.parallel.team import Team
from qce_mpi.runs.identity import refuse_other_physics, start_paths
from qce_mpi.storage.folder import RunFolder
from qce_mpi.storage.lock import Lock, is_held
from qce_mpi.storage.text import writing

# The purpose of a run decides what becomes of any results that its folder holds.
Purpose = Literal["run", "branch", "resume", "overwrite"]


@contextmanager
def locked(folder: RunFolder, team: Team) -> Iterator[None]:
    with ExitStack() as stack:
        with team.together():
            if team.is_root:
                try:
                    folder.path.mkdir(parents=True, exist_ok=True)
                    stack.callback(Lock(folder.lock).release)
                except OSError as error:
                    raise InputError(
                        f"Cannot write in {folder.path}: {error.strerror}. Choose another --out."
                    ) from error
        yield


def check_folder(folder: RunFolder, job: Job, purpose: Purpose, has_lock: bool) -> None:
    """Raise an InputError unless a run may begin in this folder."""
    if not folder.holds_results():
        return
    if purpose in ("run", "branch"):
        # This only picks the message. Whether a holder is alive is for Lock to find out.
        if not has_lock and is_held(folder.lock):
            raise InputError(f"Another run is writing to {folder.path}. Choose another --out.")
        flags = ", add --resume to continue them, or --overwrite to replace them"
        flags = flags if purpose == "run" else ""
        raise InputError(f"{folder.path} holds results already. Choose another --out{flags}.")
    starts = (Path(path).resolve() for path in start_paths(job))
    if any(start in map(Path.resolve, folder.results()) for start in starts):
        raise InputError(
            f"initial.path is among the results in {folder.path}, which this run would replace. "
            "Copy that file elsewhere first, or choose another --out."
        )
    if purpose == "resume" and folder.is_ours():
        refuse_other_physics(job, load_job(folder.job), folder)


def prepare_folder(folder: RunFolder, job: Job, purpose: Purpose) -> list[str]:
    """Clear or set aside earlier results, write the job, and return lines for the log.

    The caller must hold the folder's lock.
    """
    check_folder(folder, job, purpose, has_lock=True)
    notes = []
    if purpose == "overwrite" and folder.is_ours():
        folder.clear()
    elif folder.holds_results():
        notes.append(f"start   anew; what the folder held is in {folder.shelve()}")
    if purpose == "overwrite":  # A STOP file was meant for the run that is replaced.
        with writing(folder.stop):
            folder.stop.unlink(missing_ok=True)
    return notes + folder.write_job(job.to_toml())
