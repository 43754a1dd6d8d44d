"""Puts a job's grid, model, start and integrator together."""

import dataclasses
import math
from contextlib import ExitStack
from typing import Self

import numpy as np

from qce_mpi.errors import InputError
from qce_mpi.job.physics import build_model, physics_differences
from qce_mpi.job.reading import stored_job
from qce_mpi.job.schema import Job
from qce_mpi.parallel.team import Team
from qce_mpi.simulation import checks
from qce_mpi.simulation.initial import Given, block_from_file, given_block, initial_block
from qce_mpi.simulation.memory import solver_depth
from qce_mpi.spectral.decomposition import choose_process_grid
from qce_mpi.spectral.fused import FusedTransform
from qce_mpi.spectral.layout import Layout, row_chunks
from qce_mpi.spectral.stock import StockTransform
from qce_mpi.spectral.transform import Transform
from qce_mpi.stepping.integrator import Integrator
from qce_mpi.stepping.settings import Settings
from qce_mpi.stepping.state import Progress, StepRecord
from qce_mpi.storage.checkpoint import Header, read_arrays
from qce_mpi.storage.fields import open_field


class Engine:
    """The parts of a simulation, put together from a job and a start. Every call is collective."""

    def __init__(self, job: Job, team: Team, start: Header | Given | None = None) -> None:
        self.job, self.team, self.grid = job, team, job.grid.build()
        with team.together():
            if isinstance(start, Header):
                checks.check_job(job, start.progress.step, start.progress.time)
            else:
                checks.check_job(job)
            self.model = build_model(job.model, self.grid.ndim)
            process_grid = choose_process_grid(self.grid, team.size, job.parallel.process_grid)
        checks.check_memory(job, self.model, process_grid, team)
        with ExitStack() as resources:
            self.layout = Layout(self.grid, team, process_grid)
            resources.callback(self.layout.close)
            backend = job.parallel.backend
            self.transform: Transform = (
                FusedTransform(self.layout)
                if backend == "ducc0"
                else StockTransform(self.layout, measure=backend == "fftw-measure")
            )
            resources.callback(self.transform.close)
            if isinstance(start, Header) and not physics_differences(job, stored_job(start.job)):
                self._continue(start)
            else:
                self._begin(start)
            self._resources = resources.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()

    @property
    def progress(self) -> Progress:
        return self.integrator.progress

    def step(self, target: float) -> StepRecord:
        self.record = self.integrator.step(target)
        return self.record

    def _make_integrator(self, progress: Progress) -> None:
        time, solver = self.job.time, self.job.solver
        settings = Settings(
            dt=time.dt,
            tolerance=time.tolerance,
            max_dt=time.max_dt,
            method=solver.method,
            omega=solver.omega,
            depth=solver_depth(self.job, self.model),
            solver_tolerance=solver.tolerance,
            max_iterations=solver.max_iterations,
        )
        self.integrator = Integrator(self.transform, self.model, settings, progress)

    def _continue(self, checkpoint: Header) -> None:
        self._make_integrator(dataclasses.replace(checkpoint.progress))
        read_arrays(checkpoint, self.layout, self.integrator.state)
        self.record = self.integrator.start(from_field=False)

    def _begin(self, start: Header | Given | None) -> None:
        team, layout = self.team, self.layout
        with team.together():
            if isinstance(start, Header):
                with open_field(start.path) as file:
                    field = block_from_file(file, self.grid, layout.block)
            elif start is None:
                field = initial_block(self.job, self.grid, layout.block)
            else:
                field = given_block(start, layout)
            checks.check_start(
                self.model, field, "file" if start is not None else self.job.initial.kind
            )
        mean = float(team.sum(field.sum())) / self.grid.size
        squares = sum(np.square(field[rows] - mean).sum() for rows in row_chunks(field.shape))
        spread = math.sqrt(team.sum(squares) / self.grid.size)
        progress = Progress(mean, spread, spread)
        if isinstance(start, Header):
            progress.step, progress.time = start.progress.step, start.progress.time
        self._make_integrator(progress)
        self.integrator.state.u[...] = field
        del field
        self.record = self.integrator.start(from_field=True)
        with team.together():
            checks.check_well_posed(self.integrator.scales)
            if not math.isfinite(self.record.energy):
                raise InputError(
                    "The starting field's energy is NaN or infinite, so the field is outside its "
                    "domain. If the energy divides by the gradient, add a small constant there."
                )
