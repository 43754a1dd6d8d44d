"""The outputs of a run. Each is called on every rank when its schedule is due."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np

from qce_mpi.analysis.measurement import OF_A_FIELD, Measurement, Measurer
from qce_mpi.analysis.morphology import DOMAIN_COLUMNS, Morphology, measure_morphology
from qce_mpi.analysis.structure import STRUCTURE_COLUMNS, StructureFactor
from qce_mpi.errors import SolverError
from qce_mpi.job.schedule import Timetable
from qce_mpi.parallel.team import Team, shared
from qce_mpi.runs.stopping import CHECKPOINTS
from qce_mpi.simulation.engine import Engine
from qce_mpi.simulation.stress import stresses
from qce_mpi.storage.checkpoint import write_checkpoint
from qce_mpi.storage.folder import RunFolder
from qce_mpi.storage.hdf5 import DamagedFileError, UnreadableFileError
from qce_mpi.storage.parallel import WriteOptions
from qce_mpi.storage.snapshot import snapshot_contents, write_snapshot
from qce_mpi.storage.table import Table, for_each_field
from qce_mpi.storage.text import writing
from qce_mpi.storage.xdmf import Index

Say = Callable[[str], None]  # collective, and rank 0's text counts; nothing is said for ""


class Tables:
    """The run's CSV files, which rank 0 keeps."""

    def __init__(self, team: Team, last_step: int, say: Say) -> None:
        self._team, self._last_step, self._say = team, last_step, say
        self._tables: dict[Path, Table] = {}

    def open(self, path: Path, columns: Sequence[str]) -> None:
        notes = []
        with self._team.together():
            if self._team.is_root:
                self._tables[path] = Table(path, columns, self._last_step)
                notes = self._tables[path].notes
        self._say("\n".join(notes))

    def append(self, path: Path, rows: Iterable[Sequence[float]]) -> None:
        with self._team.together():
            if self._team.is_root:
                self._tables[path].append(rows)

    def sync(self) -> None:
        with self._team.together():
            for table in self._tables.values():
                table.sync()

    def close(self) -> None:
        for table in self._tables.values():
            table.close()


class Observer(ABC):
    name: str  # its schedule's key under [output]

    def __init__(self, engine: Engine, folder: RunFolder) -> None:
        self.engine, self.folder = engine, folder
        self.timetable = Timetable(getattr(engine.job.output, self.name))
        self.write_options = WriteOptions(engine.job.parallel.writer, engine.job.parallel.stripes)

    def is_due(self, before: float | None) -> bool:
        """After a step from the time `before`, which is None for a run's first state."""
        now = self.engine.progress
        return self.timetable.is_due(now.step, before, now.time, self.engine.job.time.end)

    @abstractmethod
    def observe(self) -> None: ...


class Snapshots(Observer):
    name = "snapshots"

    def __init__(self, engine: Engine, folder: RunFolder, say: Say) -> None:
        super().__init__(engine, folder)
        # Whole on rank 0 only.
        self._index = Index(folder.xdmf, engine.job.name, engine.grid)
        notes = []
        with engine.team.together():
            for path in folder.snapshots() if engine.team.is_root else ():
                try:
                    self._index.add(path, *snapshot_contents(path))
                except (DamagedFileError, UnreadableFileError) as error:
                    state = (
                        "is damaged" if isinstance(error, DamagedFileError) else "cannot be read"
                    )
                    notes.append(
                        f"warning: {path} {state} ({error.cause}). It stays where it is, but "
                        f"{folder.xdmf.name} leaves it out."
                    )
        say("\n".join(notes))
        self.write_index()

    def observe(self) -> None:
        engine, job, now = self.engine, self.engine.job, self.engine.progress
        path = self.folder.snapshot(now.step)
        fields = engine.fields()
        if job.output.stress:
            fields |= stresses(engine.model, fields, engine.transform)
        write_snapshot(
            path,
            engine.layout,
            fields,
            time=now.time,
            step=now.step,
            dtype=job.output.precision,
            options=self.write_options,
        )
        self._index.add(path, now.time, list(fields))
        # The index is written whole, so a very long one is brought up to date less often.
        count = len(self._index)
        engine.team.on_root(lambda: None if count % (1 + count // 200) else self._index.write())

    def write_index(self) -> None:
        self.engine.team.on_root(self._index.write)


class Analysis(Observer):
    name = "analysis"

    def __init__(self, engine: Engine, folder: RunFolder, tables: Tables) -> None:
        super().__init__(engine, folder)
        self._tables = tables
        problem, names = engine.integrator.problem, engine.model.names
        self._measurers = [Measurer(engine.layout, problem, index) for index in range(len(names))]
        spectra = engine.integrator.state.spectrum
        self._structures = [StructureFactor(engine.layout, tiles) for tiles in spectra]
        tables.open(folder.analysis, for_each_field(Measurement._fields, OF_A_FIELD, names))
        tables.open(folder.structure, for_each_field(STRUCTURE_COLUMNS, ["s"], names))

    def observe(self) -> None:
        now, integrator = self.engine.progress, self.engine.integrator
        shells, tails = zip(*(structure.measure() for structure in self._structures), strict=True)
        parts = zip(self._measurers, integrator.fields(), shells, tails, strict=True)
        rows = [measurer.measure(now, u, own, tail) for measurer, u, own, tail in parts]
        others = (getattr(row, name) for row in rows[1:] for name in OF_A_FIELD)
        self._tables.append(self.folder.analysis, [(*rows[0], *others)])
        columns = np.column_stack([*shells[0], *(own.s for own in shells[1:])]).tolist()
        self._tables.append(self.folder.structure, ((now.step, now.time, *c) for c in columns))
        for measurer, row in zip(self._measurers, rows, strict=True):
            if "resolution" in self.engine.warnings or not measurer.is_under_resolved(now, row):
                continue
            self.engine.warnings["resolution"] = (
                f"The interface is under-resolved at t = {now.time:.4g}: {row.tail:.1%} "
                "of the squared gradient is in the shortest third of the waves. Use a finer grid; "
                "`restart` can branch onto one."
            )


class Domains(Observer):
    name = "morphology"

    def __init__(self, engine: Engine, folder: RunFolder, tables: Tables) -> None:
        super().__init__(engine, folder)
        problem, names, own = engine.integrator.problem, engine.model.names, Morphology._fields
        self._tables = tables
        self._measurers = [Measurer(engine.layout, problem, index) for index in range(len(names))]
        tables.open(folder.morphology, for_each_field(("step", "time", *own), own, names))
        tables.open(folder.domains, DOMAIN_COLUMNS)

    def observe(self) -> None:
        engine, now = self.engine, self.engine.progress
        row: list[float] = [now.step, now.time]
        for index, (measurer, u) in enumerate(
            zip(self._measurers, engine.integrator.fields(), strict=True)
        ):
            morphology, sizes = measure_morphology(engine.layout, measurer.height(u))
            row += morphology
            pairs = zip(sizes.volumes.tolist(), sizes.counts.tolist(), strict=True)
            self._tables.append(
                self.folder.domains, ((now.step, now.time, index, *p) for p in pairs)
            )
        self._tables.append(self.folder.morphology, [row])


class Extracts(Observer):
    name = "extracts"

    def observe(self) -> None:
        engine, job, now = self.engine, self.engine.job, self.engine.progress
        assert job.output.extracts is not None
        write_snapshot(
            self.folder.extract(now.step),
            engine.layout,
            engine.fields(),
            time=now.time,
            step=now.step,
            dtype=job.output.precision,
            options=self.write_options,
            selection=job.output.extracts.selection(engine.grid),
        )


class Checkpoints(Observer):
    name = CHECKPOINTS

    def __init__(
        self, engine: Engine, folder: RunFolder, tables: Tables, note: Callable[[float], None]
    ) -> None:
        """`note` is told how many seconds each checkpoint took."""
        super().__init__(engine, folder)
        self._tables, self._note = tables, note
        self._job_text = engine.job.to_toml()
        self.saved_step: int | None = None

    def is_due(self, before: float | None) -> bool:
        if before is None:  # a job can make its start again, but a branch cannot
            return self.engine.progress.step > 0
        return super().is_due(before)

    def observe(self) -> None:
        engine, step, began = self.engine, self.engine.progress.step, time.monotonic()
        if step == self.saved_step:
            return
        state, fields = engine.integrator.state, engine.fields()
        own = sum(u.sum() for u in fields.values()) + state.spectrum.sum()
        if not math.isfinite(engine.team.sum(own)):
            raise shared(
                SolverError(
                    f"The field became NaN or infinite at step {step}, and was not saved. Restart "
                    "from the last checkpoint, which is intact."
                )
            )
        if found := engine.integrator.audit():
            raise shared(
                SolverError(
                    f"At step {step} the fields contradict the steps: at the grid points {found}. "
                    "That is a fault of this program, a library or the machine. This state was not "
                    "saved, and the earlier checkpoints are intact. Restart from the last with "
                    'another parallel.backend and solver.precision = "double", and report the job.'
                )
            )
        self._tables.sync()  # a checkpoint must never be ahead of the rows on disk
        write_checkpoint(
            self.folder.checkpoint(step),
            engine.layout,
            state,
            fields,
            job=self._job_text,
            backend=engine.plan.backend.name,
            options=self.write_options,
        )
        engine.team.on_root(self._prune)
        self.saved_step = step
        self._note(time.monotonic() - began)

    def _prune(self) -> None:
        for path in self.folder.checkpoints()[: -self.engine.job.output.keep]:
            with writing(path):
                path.unlink(missing_ok=True)
