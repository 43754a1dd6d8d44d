"""The solver's defaults, as measured best for each kind of model."""

from typing import NamedTuple

from qce_mpi.job.schema import Job, takes_long_steps
from qce_mpi.model.fields import TIME
from qce_mpi.model.floor import logarithms
from qce_mpi.model.model import Model
from qce_mpi.model.split import Split
from qce_mpi.spectral.transform import Backend
from qce_mpi.stepping.settings import DEFAULT_CHANGE, Settings


class _Tuning(NamedTuple):
    depth: int
    residual_per_error: float
    weighs_by_diagonal: bool = False


def choose_settings(job: Job, model: Model, split: Split, backend: Backend) -> Settings:
    time, solver = job.time, job.solver
    wants_filter = solver.tolerance is None if time.filter is None else time.filter
    filters = wants_filter and time.dt is None and time.order == 2
    tuning, method, change = _tuning(model, split, filters), solver.method, None
    if takes_long_steps(time):
        best_method, best_change = _long_step_tuning(model)
        method = method if "method" in solver.model_fields_set else best_method
        change = time.change or best_change
    return Settings(
        dt=time.dt,
        tolerance=time.tolerance,
        # While nothing moves, no error warns of what time is about to bring.
        max_dt=time.max_dt or (time.end / 50 if TIME in model.given else None),
        method=method,
        omega=solver.omega,
        depth=solver.depth or tuning.depth,
        solver_tolerance=solver.tolerance,
        max_iterations=solver.max_iterations,
        allows_single=solver.precision == "auto" and backend.has_single_precision,
        order=time.order,
        seed=job.noise.seed if job.noise else 0,
        filters=filters,
        weighs_by_diagonal=tuning.weighs_by_diagonal,
        residual_per_error=tuning.residual_per_error,
        change=change,
    )


def _long_step_tuning(model: Model) -> tuple[str, float]:
    """The method, and the typical change of a step."""
    if model.has_constant_mobilities:
        return "inertial", DEFAULT_CHANGE
    # Inertia needs shifts from the largest mobility, which leave the slow places far behind.
    # Anderson's smaller shifts let a larger change overshoot the domain of a logarithm.
    return "anderson", DEFAULT_CHANGE / 3 if logarithms(model.density) else DEFAULT_CHANGE


def _tuning(model: Model, split: Split, filters: bool) -> _Tuning:
    # A short history does for a plain model, whose diagonal is close to its Jacobian.
    depth = 3 if split.trips == [1] and model.fields[0].is_conserved else 6
    if not filters:  # what the solve leaves undone rings for ever
        return _Tuning(depth, residual_per_error=0.3)
    # Where the mobility or the curvature spans decades, the energy identity is what ends a solve.
    if not model.has_constant_mobilities:
        return _Tuning(depth=12, residual_per_error=0.3, weighs_by_diagonal=True)
    if logarithms(model.density):
        return _Tuning(depth=6, residual_per_error=0.3, weighs_by_diagonal=True)
    if len(model.fields) > 1:  # late in a run, their interfaces have many slow motions
        depth = 8
    return _Tuning(depth, residual_per_error=1.5)
