"""This module gives `doctor` small real uses of the package, each with a known answer."""

from contextlib import closing
from pathlib import Path

import numpy as np

from qce_mpi.errors import QceError
from qce_mpi.job.reading import load_job
from qce_mpi.job.schema import Job
from qce_mpi.parallel.team import Team, on_all_ranks
from qce_mpi.simulation.engine import Engine
from qce_mpi.spectral.layout import Layout
from qce_mpi.storage.hdf5 import opened
from qce_mpi.storage.parallel import WriteOptions
from qce_mpi.storage.snapshot import write_snapshot


def _confirm(team: Team, error: float, subject: str) -> str:
    worst = float(team.max(np.nan_to_num(error, nan=np.inf)))
    if worst > 1e-10:
        raise on_all_ranks(QceError(f"{subject} is wrong by {worst:.1e}"))
    return f"{subject} is right"


def _small_job(team: Team, changes: dict[str, object]) -> Job:
    side = max(24, 2 * team.size)
    return load_job({"grid": {"shape": [side, side]}, "time": {"end": 0.1, "dt": 0.1}}, changes)


def try_transform(team: Team, backend: str) -> str:
    """Check one step of a single mode, which the midpoint rule multiplies by a known factor."""
    job = _small_job(
        team,
        {
            "grid.length": "2*pi",
            "model.energy": "u^2/2",
            "initial": {"kind": "expression", "expression": "sin(3*x + 2*y)"},
            "parallel.backend": backend,
        },
    )
    with Engine(job, team) as engine:
        half_decay = job.time.end * (3**2 + 2**2) / 2
        expected = engine.fields()["u"] * (1 - half_decay) / (1 + half_decay)
        engine.step(job.time.end)
        return _confirm(team, np.abs(engine.fields()["u"] - expected).max(), "a mode's decay")


def try_step(team: Team) -> str:
    with Engine(_small_job(team, {}), team) as engine:
        before = engine.record
        after = engine.step(engine.job.time.end)
    defect = abs(after.energy - before.energy + after.dissipation + after.filtered) / before.energy
    return _confirm(team, defect, "the energy identity")


def try_write(team: Team, path: Path, writer: str) -> str:
    grid = _small_job(team, {"grid.length": "2*pi"}).grid.build()
    with closing(Layout(grid, team)) as layout:
        x, y = layout.coordinates()
        write_snapshot(path, layout, {"u": x + 10 * y}, options=WriteOptions(writer))
        with team.together(), opened(path) as file:
            error = np.abs(file["u"][layout.block] - (x + 10 * y)).max()
    return _confirm(team, error, "a field read back from this folder")
