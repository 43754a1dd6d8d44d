"""Every key of a job, with its default. docs/job.md says what each one means."""

import math
from typing import Annotated, Any, Self

import tomli_w
from pydantic import BaseModel, ConfigDict, Field, model_validator

from qce_mpi.errors import suggestion
from qce_mpi.job.values import (
    Count,
    Duration,
    Formula,
    Listed,
    ListedOrAuto,
    NonNegative,
    Number,
    Positive,
    Whole,
    canonical,
    one_of,
)
from qce_mpi.model.named import ANISOTROPIES, FORMS, POTENTIALS
from qce_mpi.spectral import backends
from qce_mpi.spectral.grid import Grid

DELTA_EPSILON = 0.1  # the default of their product

# The keys of each kind of start, with their defaults. Those with ... have to be given.
INITIAL_KEYS: dict[str, dict[str, Any]] = {
    "random": {"mean": 0.0, "amplitude": 0.1, "seed": 0, "distribution": "uniform"},
    "droplets": {"centers": ..., "radii": ..., "width": None, "inside": -1.0, "outside": 1.0},
    "expression": {"expression": ...},
    "file": {"path": ..., "dataset": None, "range": None, "transpose": False, "resample": False},
}


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            keys = ", ".join(cls.model_fields)
            raise ValueError(f"expected a table, but got {data!r:.60}. Its keys are {keys}.")
        for key in data:
            if key not in cls.model_fields:
                homes = [f"{name}.{key}" for name, keys in _sections().items() if key in keys]
                hint = suggestion(key, cls.model_fields)
                if homes and not hint.startswith("Did"):
                    hint = f"Did you mean {' or '.join(homes)}?"
                if "constants" in cls.model_fields:
                    hint += " Names of your own go in model.constants."
                raise ValueError(f"unknown key {key!r:.60}. {hint}")
        return data


class GridSection(Section):
    shape: Annotated[list[Count], Listed, Field(min_length=1, max_length=3)]
    length: Annotated[list[Positive], Listed] = []
    boundary: Annotated[list[Annotated[str, one_of("periodic", "no-flux")]], Listed] = ["periodic"]

    @model_validator(mode="after")
    def _one_per_axis(self) -> Self:
        ndim = len(self.shape)
        self.length = self.length or [float(n) for n in self.shape]
        for key in ("length", "boundary"):
            values = getattr(self, key)
            if len(values) not in (1, ndim):
                raise ValueError(
                    f"{key} has {len(values)} values, but shape has {ndim} axes. Give one for "
                    "each axis, or one for all."
                )
            setattr(self, key, values * (ndim // len(values)))
        if min(self.shape) < 2:
            raise ValueError("an axis of shape has a single point. Leave that axis out.")
        if not 1e-30 < min(self.length) <= max(self.length) < 1e30:
            raise ValueError("length must lie between 1e-30 and 1e30. Use other units.")
        return self

    def build(self) -> Grid:
        periodic = tuple(kind == "periodic" for kind in self.boundary)
        return Grid(tuple(self.shape), tuple(self.length), periodic)


class ModelSection(Section):
    epsilon: Annotated[Positive, Field(gt=1e-60, lt=1e60)] = 1.0
    beta: NonNegative = 0.0
    mobility: Formula = 1.0
    potential: str = "double-well"
    anisotropy: Annotated[str, one_of("none", *ANISOTROPIES)] = "none"
    anisotropy_form: Annotated[str, one_of(*FORMS)] = "paper"
    alpha: Number | None = None
    delta: Positive | None = None
    energy: str | None = None
    log_floor: Annotated[Positive, Field(ge=1e-60, le=1e60)] | None = None
    constants: dict[str, Number] = {}

    @model_validator(mode="after")
    def _defaults(self) -> Self:
        if canonical(self.potential) in POTENTIALS:
            self.potential = canonical(self.potential)
            given = {name.lower() for name in self.constants}
            defaults = POTENTIALS[self.potential].defaults
            self.constants = {k: v for k, v in defaults.items() if k not in given} | self.constants
        if self.anisotropy != "none":
            self.alpha = 0.05 if self.alpha is None else self.alpha
            self.delta = self.delta or DELTA_EPSILON / self.epsilon
        return self


class InitialSection(Section):
    kind: Annotated[str, one_of(*INITIAL_KEYS)] = "random"
    mean: Number | None = None
    amplitude: NonNegative | None = None
    seed: Whole | None = None
    distribution: Annotated[str, one_of("uniform", "normal")] | None = None
    centers: list[Annotated[list[Number], Listed]] | None = None
    radii: Annotated[list[Positive], Listed, Field(min_length=1)] | None = None
    width: Positive | None = None
    inside: Number | None = None
    outside: Number | None = None
    expression: Formula | None = None
    path: str | None = None
    dataset: str | None = None
    range: Annotated[list[Number], Field(min_length=2, max_length=2)] | None = None
    transpose: bool | None = None
    resample: bool | None = None

    @model_validator(mode="after")
    def _keys_of_kind(self) -> Self:
        own = INITIAL_KEYS[self.kind]
        for kind, keys in INITIAL_KEYS.items():
            for key in keys.keys() - own.keys():
                if getattr(self, key) is not None:
                    raise ValueError(
                        f'{key} belongs to kind = "{kind}", but kind is "{self.kind}". Set the '
                        "kind, or remove the key."
                    )
        for key, default in own.items():
            if getattr(self, key) is None:
                if default is ...:
                    raise ValueError(f'kind = "{self.kind}" needs {key}. Add it.')
                setattr(self, key, default)
        return self


class TimeSection(Section):
    end: Positive
    tolerance: Annotated[Positive, Field(ge=1e-12, le=0.1)] = 1e-4
    dt: Positive | None = None
    max_dt: Positive | None = None
    max_steps: Count | None = None
    filter: bool | None = None

    @model_validator(mode="after")
    def _reachable(self) -> Self:
        for key in ("dt", "max_dt"):
            if (getattr(self, key) or math.inf) < 1e-14 * self.end:
                raise ValueError(f"{key} would take more than 1e14 steps to reach end. Raise it.")
        return self


class SolverSection(Section):
    method: Annotated[str, one_of("anderson", "mann")] = "anderson"
    omega: Annotated[Positive, Field(le=1)] = 0.5
    depth: Annotated[Count, Field(le=30)] | None = None
    tolerance: Positive | None = None
    max_iterations: Count | None = None
    precision: Annotated[str, one_of("auto", "double")] = "auto"


class Schedule(Section):
    every: Positive | None = None
    at: Annotated[list[NonNegative], Listed] | None = None
    per_decade: Positive | None = None
    start: Positive | None = None
    steps: Count | None = None
    wall: Duration | None = None
    exact: bool | None = None
    ends: bool | None = None

    def fill(self, end: float, exact: bool) -> None:
        if self.start is not None and self.per_decade is None:
            raise ValueError("a schedule's start goes with per_decade. Add that, or remove start.")
        if self.per_decade is not None and self.start is None:
            self.start = 10.0 ** (math.floor(math.log10(end)) - 3)
        self.exact = exact if self.exact is None else self.exact
        if self.ends is None:
            self.ends = any((self.every, self.per_decade, self.steps, self.wall))


class OutputSection(Section):
    snapshots: Schedule | None = None
    checkpoints: Schedule = Field(default_factory=lambda: Schedule(wall="00:15:00"))
    analysis: Schedule | None = None
    keep: Count = 2
    precision: Annotated[str, one_of("float64", "float32")] = "float64"
    free_energy_table: bool = False


class ParallelSection(Section):
    process_grid: Annotated[
        Annotated[list[Count], Field(min_length=1, max_length=2)] | None, ListedOrAuto
    ] = None
    backend: Annotated[str, one_of(backends.AUTO, *backends.NAMES)] = backends.AUTO
    exchange: Annotated[str, one_of("auto", "messages")] = "auto"
    writer: Annotated[str, one_of("auto", "hdf5", "mpi-io")] = "auto"


class LimitsSection(Section):
    check_memory: bool = True
    outputs: Count = 100_000


class Job(Section):
    """A checked job with its defaults filled in. Make one with `load_job`."""

    name: str = "job"
    grid: GridSection
    model: ModelSection = Field(default_factory=ModelSection)
    initial: InitialSection = Field(default_factory=lambda: InitialSection(kind="random"))
    time: TimeSection
    solver: SolverSection = Field(default_factory=SolverSection)
    output: OutputSection = Field(default_factory=OutputSection)
    parallel: ParallelSection = Field(default_factory=ParallelSection)
    limits: LimitsSection = Field(default_factory=LimitsSection)

    @model_validator(mode="after")
    def _across_sections(self) -> Self:
        output, initial, ndim = self.output, self.initial, len(self.grid.shape)
        # Unless the user asks for times, no output may split a fixed step.
        output.snapshots = output.snapshots or Schedule(per_decade=4, exact=self.time.dt is None)
        output.analysis = output.analysis or Schedule(per_decade=10, exact=False)
        if output.checkpoints.exact:
            raise ValueError(
                "output.checkpoints cannot be exact, since a checkpoint never changes the steps. "
                "Put a snapshot at the same times: the steps then land on them."
            )
        for schedule in (output.snapshots, output.analysis, output.checkpoints):
            schedule.fill(self.time.end, exact=schedule is not output.checkpoints)
        if initial.centers is not None and initial.radii is not None:
            initial.width = initial.width or 1.2 * self.model.epsilon
            if len(initial.centers) != len(initial.radii):
                raise ValueError("initial.centers and radii differ in length. Give one of each.")
            if any(len(center) != ndim for center in initial.centers):
                raise ValueError(
                    f"each of initial.centers needs {ndim} coordinates, as the grid has."
                )
        return self

    def to_dict(self) -> dict[str, Any]:
        data = self.model_dump(exclude_none=True)
        for key in ("potential", "anisotropy") if self.model.energy is not None else ():
            if data["model"][key] == ModelSection.model_fields[key].default:
                del data["model"][key]  # it is not in use, and would mislead a reader
        if self.model.anisotropy == "none" and self.model.anisotropy_form == "paper":
            del data["model"]["anisotropy_form"]
        return data

    def to_toml(self) -> str:
        return tomli_w.dumps(self.to_dict())


def _sections() -> dict[str, list[str]]:
    return {
        name: list(getattr(field.annotation, "model_fields", ()))
        for name, field in Job.model_fields.items()
    }
