"""This module finds the jobs and the batch scripts that come with the package."""

from pathlib import Path

from qce_mpi.errors import InputError, suggestion

DEFAULT_JOB = "coarsening"
_FOLDER = Path(__file__).with_name("shipped")


def shipped_jobs() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_FOLDER.glob("*.toml"), key=lambda p: p.stem)}


def batch_scripts() -> dict[str, Path]:
    return {path.suffix[1:]: path for path in sorted(_FOLDER.glob("requeue.*"))}


def find_job(name: str | Path) -> Path:
    """Return the file of this name if there is one, and otherwise the shipped job's file."""
    jobs, path = shipped_jobs(), Path(name)
    try:
        is_folder, exists = path.is_dir(), path.exists()
    except OSError as error:
        raise InputError(f"{name} cannot be read: {error.strerror}. Check the path.") from error
    if exists and not is_folder:
        return path
    if str(name).lower() in jobs:
        return jobs[str(name).lower()]
    if is_folder:
        raise InputError(
            f"{name} is a folder. Name a job file, such as {path / 'job.toml'}, or use `restart`."
        )
    hint = suggestion(path.stem, jobs)
    hint = hint if hint.startswith("Did") else "Check the path; `example` lists the shipped jobs."
    raise InputError(f"There is no job file or shipped job named {name}. {hint}")
