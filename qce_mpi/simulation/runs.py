"""Starting, resuming and branching runs on disk. Nothing is written until the input is checked."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

from qce_mpi.errors import InputError
from qce_mpi.job.reading import JobSource, load_job
from qce_mpi.job.schema import Job
from qce_mpi.job.values import seconds
from qce_mpi.simulation import origin
from qce_mpi.simulation.engine import Engine
from qce_mpi.simulation.launcher import check_launcher
from qce_mpi.simulation.loop import Loop, Options, Result
from qce_mpi.simulation.signals import catching_signals
from qce_mpi.simulation.simulation import Simulation
from qce_mpi.spectral.team import Team, shared
from qce_mpi.storage.checkpoint import DamagedCheckpointError, Header
from qce_mpi.storage.folder import RunFolder
from qce_mpi.storage.lock import Lock, is_held


def run(
    job: JobSource = None,
    out: str | Path | None = None,
    *,
    comm: MPI.Intracomm | None = None,
    callback: Callable[[Simulation], object] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    max_walltime: str | float | None = None,
) -> Result:
    """Run a job into the folder `out`, as the command of the same name does.

    `callback` is given the simulation, to look at, for the first state and after every step.
    """
    with session(comm) as team:
        options = Options(callback, parse_walltime(max_walltime))
        return start_run(team.on_root(lambda: load_job(job)), out, resume, overwrite, team, options)


def restart(
    source: str | Path,
    overrides: Mapping[str, Any] | None = None,
    out: str | Path | None = None,
    *,
    comm: MPI.Intracomm | None = None,
    callback: Callable[[Simulation], object] | None = None,
    max_walltime: str | float | None = None,
) -> Result:
    """Go on from a run folder or a checkpoint, in place or into the new folder `out`."""
    with session(comm) as team:
        options = Options(callback, parse_walltime(max_walltime))
        return restart_run(Path(source), overrides or {}, out, team, options)


@contextmanager
def session(comm: MPI.Intracomm | None) -> Iterator[Team]:
    if comm is None:
        check_launcher()
    with catching_signals(), Team(comm) as team, team.never_hanging():
        yield team


def parse_walltime(value: str | float | None) -> float | None:
    try:
        return None if value is None else seconds(value)
    except ValueError as error:
        raise shared(InputError(f"--max-walltime: {error}")) from None


def start_run(
    job: Job, out: str | Path | None, resume: bool, overwrite: bool, team: Team, options: Options
) -> Result:
    if resume and (overwrite or out is None):
        raise shared(InputError("--resume needs --out DIR, and does not go with --overwrite."))
    if out is None or not resume or not team.on_root(RunFolder(Path(out)).holds_results):
        return _new_run(job, None, out, overwrite, team, options)
    folder = RunFolder(Path(out))
    with _locked(folder, team):
        header, damaged = origin.newest_checkpoint(folder, team)
        if header is not None:
            return _continued_run(job, header, damaged, folder, team, options)
        with team.together():
            if team.is_root and folder.job.exists():
                origin.refuse_other_physics(job, load_job(folder.job), folder)
        with Engine(job, team) as engine:
            team.on_root(lambda: _prepare_new(folder, job, keep_log=True))
            return Loop(engine, folder, options).run(
                True, ["start   anew: no checkpoint was found"]
            )


def restart_run(
    source: Path, overrides: Mapping[str, Any], out: str | Path | None, team: Team, options: Options
) -> Result:
    home, is_file = team.on_root(lambda: _locate(source))
    if out is not None and home is not None and Path(out).resolve() == home.path.resolve():
        out = None
    with ExitStack() as stack:
        if home is not None and out is None:
            stack.enter_context(_locked(home, team))
        header, damaged = None, list[DamagedCheckpointError]()
        if is_file:
            header = origin.whole_checkpoint(source, team)
        if home is not None and (out is None or header is None):
            newest, damaged = origin.newest_checkpoint(home, team)
            header = header or newest
            if header and newest and header.progress.step < newest.progress.step:
                raise shared(
                    InputError(
                        f"{source} is not its folder's newest checkpoint, and going on from it "
                        "there would discard later results. Give --out to branch from it."
                    )
                )
        if header is None:
            raise shared(
                InputError(f"{source} holds no checkpoint. Start its job again with --resume.")
            )
        start = header
        job = team.on_root(lambda: origin.restarted_job(start, home, overrides, team.size))
        if home is not None and out is None:
            return _continued_run(job, header, damaged, home, team, options)
        return _new_run(job, header, out, False, team, options, _reports(damaged))


def _locate(source: Path) -> tuple[RunFolder | None, bool]:
    """The run folder that `source` is or belongs to, and whether `source` is a file."""
    if source.is_dir():
        return RunFolder.existing(source), False
    if not source.exists():
        raise InputError(f"There is no {source}. Name a run folder or a checkpoint.")
    folder = RunFolder(
        source.parent.parent if len(source.parts) > 2 else source.resolve().parent.parent
    )
    belongs = source.resolve() in (path.resolve() for path in folder.checkpoints())
    return folder if belongs else None, True


def _reports(damaged: list[DamagedCheckpointError]) -> list[str]:
    return [f"warning: {error.path} is damaged ({error.cause})." for error in damaged]


def _new_run(
    job: Job,
    header: Header | None,
    out: str | Path | None,
    overwrite: bool,
    team: Team,
    options: Options,
    notes: list[str] | None = None,
) -> Result:
    if out is not None and not overwrite:  # before the set-up, which may take a while
        team.on_root(lambda: _refuse_results(RunFolder(Path(out)), header is not None))
    with Engine(job, team, header) as engine:
        folder = RunFolder(Path(out)) if out else team.on_root(lambda: RunFolder.fresh(job.name))
        with _locked(folder, team):
            if not overwrite:
                team.on_root(lambda: _refuse_results(folder, header is not None, locked=True))
            team.on_root(lambda: _prepare_new(folder, job, keep_log=not overwrite))
            branch = [f"start   branched from {header.path}"] if header else []
            return Loop(engine, folder, options).run(True, [*(notes or []), *branch])


def _continued_run(
    job: Job,
    header: Header,
    damaged: list[DamagedCheckpointError],
    folder: RunFolder,
    team: Team,
    options: Options,
) -> Result:
    team.on_root(lambda: origin.refuse_other_physics(job, origin.stored_job(header), folder))

    def prepare() -> list[str]:
        moved = [f"         It was set aside as {folder.set_aside(e.path)}." for e in damaged]
        folder.rewind(header.progress.step)
        folder.write_job(job.to_toml())
        return [line for pair in zip(_reports(damaged), moved, strict=True) for line in pair]

    with Engine(job, team, header) as engine:
        notes = [
            *team.on_root(prepare),
            f"start   from {header.path}, t = {header.progress.time:g}",
        ]
        return Loop(engine, folder, options).run(False, notes)


def _refuse_results(folder: RunFolder, is_branch: bool, locked: bool = False) -> None:
    if folder.holds_results():
        if not locked and is_held(folder.lock):
            raise InputError(f"Another run is writing to {folder.path}. Choose another --out.")
        flags = (
            "" if is_branch else ", add --resume to continue them, or --overwrite to replace them"
        )
        raise InputError(f"{folder.path} holds results already. Choose another --out{flags}.")


def _prepare_new(folder: RunFolder, job: Job, keep_log: bool) -> None:
    if folder.holds_results():
        folder.clear(keep_log)
    folder.write_job(job.to_toml())


@contextmanager
def _locked(folder: RunFolder, team: Team) -> Iterator[None]:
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
