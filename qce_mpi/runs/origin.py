"""This module finds the checkpoint from which a run continues, and the job that it uses."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qce_mpi.errors import InputError
from qce_mpi.job.differences import physics_differences
from qce_mpi.job.reading import load_job, stored_job
from qce_mpi.job.schema import DELTA_EPSILON, Job
from qce_mpi.parallel.team import Team, on_all_ranks
from qce_mpi.storage.checkpoint import Header, read_header, verify_checkpoint
from qce_mpi.storage.folder import RunFolder
from qce_mpi.storage.hdf5 import DamagedFileError


def locate(source: Path) -> tuple[RunFolder | None, bool]:
    """Return the run folder that `source` is or belongs to, if any, and whether it is a file."""
    if os.path.isdir(source):
        return RunFolder.existing(source), False
    if not os.path.exists(source):
        raise InputError(f"There is no {source}. Name a run folder or a checkpoint.")
    folder = RunFolder((source if len(source.parts) > 2 else source.resolve()).parent.parent)
    belongs = source.resolve() in map(Path.resolve, folder.checkpoints())
    return folder if belongs else None, True


def whole_checkpoint(path: Path, team: Team) -> Header:
    """Verify that a checkpoint is intact, and return its header. All ranks must call this."""
    header = team.on_root(lambda: read_header(path))
    verify_checkpoint(header, team)
    return header


def newest_checkpoint(folder: RunFolder, team: Team) -> tuple[Header, list[DamagedFileError]]:
    """Return the header of the newest intact checkpoint, and the errors of damaged newer ones."""
    damaged: list[DamagedFileError] = []
    for path in reversed(team.on_root(folder.checkpoints)):
        try:
            return whole_checkpoint(path, team), damaged
        except DamagedFileError as error:
            damaged.append(error)
    if damaged:
        raise on_all_ranks(
            InputError(
                f"Every checkpoint in {folder.path} is damaged ({damaged[0].path.name}: "
                f"{damaged[0].cause}). Restore one, or begin a new run from the last snapshot with "
                'initial.kind = "file".'
            )
        )
    raise on_all_ranks(
        InputError(
            f"{folder.path} holds no checkpoint. Start its job again with: "
            f"run {folder.job} --out {folder.path} --resume"
        )
    )


def restarted_job(
    header: Header, folder: RunFolder | None, overrides: Mapping[str, Any], ranks: int
) -> Job:
    """Return the job of a restart, with the overrides applied.

    A folder's job.toml may be newer than the copy in its checkpoint, so it takes precedence.
    """
    before = latest = stored_job(header.job)
    if folder is not None and folder.job.exists():
        try:
            latest = load_job(folder.job)
        except InputError as error:
            raise InputError(
                f"{error}\nMend {folder.job}, or remove it to use the checkpoint's copy."
            ) from error
        _mark_edited_tables(latest, before, folder)
    if latest.parallel.process_grid and math.prod(latest.parallel.process_grid) != ranks:
        latest.parallel.process_grid = None
    if latest.model.delta == DELTA_EPSILON / latest.model.epsilon:
        latest.model.delta = None  # It was the default, so it follows a new epsilon.
    # The initial condition is in the past, so it must not follow a changed constant.
    latest._derived = [derived for derived in latest._derived if "initial" not in derived.keys]
    job = load_job(latest, overrides)
    if changed := [key for key in physics_differences(job, before) if "initial" in key.split(".")]:
        raise InputError(
            f"A restart begins from the checkpoint, so {', '.join(changed)} cannot change. Use "
            "`run` for another start."
        )
    if len(job.grid.shape) != len(before.grid.shape):
        raise InputError("A restart cannot change the number of axes. Keep that of grid.shape.")
    return job


def _mark_edited_tables(latest: Job, before: Job, folder: RunFolder) -> None:
    """Mark the tables whose path was edited in a job.toml that has no read_from.

    The checkpoint's copy of the job then tells which file their rows came from.
    """
    for name, table in latest.model.tables.items():
        earlier = before.model.tables.get(name)
        if earlier is None or table.read_from is not None or table.path in (None, earlier.path):
            continue
        if (table.x, table.y) == (earlier.x, earlier.y):
            table.read_from = earlier.path or ""
            table.path = str(folder.path / os.path.expanduser(table.path or ""))
