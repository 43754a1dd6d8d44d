"""This module writes and reads status.json, which says what a run is doing."""

import json
from pathlib import Path
from typing import Any

from qce_mpi.errors import InputError
from qce_mpi.storage.folder import RunFolder
from qce_mpi.storage.lock import is_held
from qce_mpi.storage.text import replace_text

# These are two of the reasons for which a run stops.
STOP_FILE = "STOP file"
STEP_LIMIT = "time.max_steps"


def write_status(folder: RunFolder, status: dict[str, Any]) -> None:
    replace_text(folder.status, json.dumps(status, indent=2) + "\n")


def read_status(
    path: str | Path | None = None, *, folder: str | Path | None = None
) -> dict[str, Any]:
    """Return what a run is doing, as `status --json` prints it.

    Args:
        path: The run's folder.
        folder: Another name for `path`.

    Returns:
        A dictionary with the run's `state` (running, finished, stopped, failed, or dead if it was
        killed or lost a rank), the `reason` for that, its `step`, `time` and `energy`, and more.

    Example:
        read_status("quench")["state"]
    """
    given = folder if path is None else path
    if given is None or (path is not None and folder is not None):
        raise TypeError("read_status takes one run folder")
    run = RunFolder.existing(Path(given))
    held = is_held(run.lock)  # This comes first, as a run writes its last state before unlocking.
    try:
        status = dict(json.loads(run.status.read_text(encoding="utf-8")))
        state = status["state"]
    except (OSError, ValueError, TypeError, KeyError) as error:
        raise InputError(
            f"{run.status} is missing or damaged. `restart` writes it anew."
        ) from error
    if state == "running" and not held:
        status |= {"state": "dead", "reason": "killed without warning", "seconds_left": None}
    return status
