"""status.json: what a run is doing."""

import json
from pathlib import Path
from typing import Any

from qce_mpi.errors import InputError
from qce_mpi.storage.folder import RunFolder
from qce_mpi.storage.lock import is_held
from qce_mpi.storage.text import replace_text

# Two of the reasons for which a run stops.
STOP_FILE, STEP_LIMIT = "STOP file", "time.max_steps"


def write_status(folder: RunFolder, status: dict[str, Any]) -> None:
    replace_text(folder.status, json.dumps(status, indent=2) + "\n")


def read_status(
    path: str | Path | None = None, *, folder: str | Path | None = None
) -> dict[str, Any]:
    """What a run is doing, as `status --json` prints it.

    Args:
        path: The run's folder.
        folder: Another name for `path`.

    Returns:
        Its `state` (running, finished, stopped, failed, or dead if it was killed or lost a rank),
        the `reason` for that, its `step`, `time` and `energy`, and more.

    Example:
        read_status("quench")["state"]
    """
    given = folder if path is None else path
    if given is None or (path is not None and folder is not None):
        raise TypeError("read_status takes one run folder")
    return _read_status(RunFolder.existing(Path(given)))


def _read_status(folder: RunFolder) -> dict[str, Any]:
    held = is_held(folder.lock)  # first: a run writes its last state before it lets go
    try:
        status = dict(json.loads(folder.status.read_text(encoding="utf-8")))
        state = status["state"]
    except (OSError, ValueError, TypeError, KeyError) as error:
        raise InputError(
            f"{folder.status} is missing or damaged. `restart` writes it anew."
        ) from error
    if state == "running" and not held:
        status |= {"state": "dead", "reason": "killed without warning", "seconds_left": None}
    return status
