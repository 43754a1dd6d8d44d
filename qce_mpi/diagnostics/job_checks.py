"""What can be refused, or warned of, before the first step."""

from collections.abc import Iterator

import numpy as np

from qce_mpi.diagnostics.model_warnings import model_warnings
from qce_mpi.discretisation.problem import Problem
from qce_mpi.errors import InputError
from qce_mpi.job.schedule import count_outputs
from qce_mpi.job.schema import Job, starts_of
from qce_mpi.job.terms import build_system
from qce_mpi.model.fields import GRADIENT
from qce_mpi.model.scales import Scales
from qce_mpi.spectral.grid import Grid
from qce_mpi.storage.parallel import has_parallel_hdf5

_WIDEST_SPACING = 1.25  # in interface lengths, such as epsilon


def check_job(job: Job, step: int = 0, time: float = 0.0) -> None:
    """For a run that begins at this step and time."""
    if job.time.end < time:
        raise InputError(
            f"time.end = {job.time.end:g} is before the checkpoint's time, {time:g}. "
            "Set a later end."
        )
    steps_left = (job.time.max_steps or 0) - step
    for name in ("snapshots", "checkpoints", "analysis", "morphology", "extracts"):
        schedule = getattr(job.output, name)
        count = 0 if schedule is None else count_outputs(schedule, job.time)
        if count > job.limits.outputs and not 0 < steps_left <= job.limits.outputs:
            raise InputError(
                f"output.{name} asks for {count:.3g} outputs, and limits.outputs is "
                f"{job.limits.outputs}. Thin the schedule, or raise that limit."
            )
    if job.parallel.writer == "hdf5" and not has_parallel_hdf5():
        raise InputError(
            'parallel.writer = "hdf5" needs an h5py built with MPI. Use "auto", which writes in '
            "parallel without one."
        )


def check_well_posed(problem: Problem) -> None:
    flats = [field.scales.homogeneous for field in problem.fields]
    falls = any(
        flat.quartic < 0 or (flat.quartic == 0 and min(flat.gradient) < 0) for flat in flats
    )
    has_kernels = bool(problem.model.long_range)
    if falls or ((len(flats) > 1 or has_kernels) and _short_ripples_fall(problem)):
        raise InputError(
            "The energy falls without bound as ripples get shorter, so the problem is ill posed. "
            "Give its highest derivative (lap^2, or else ux^2, ...) a positive coefficient"
            + ", and products of two fields' derivatives smaller ones" * (len(flats) > 1)
            + ", and let no negative kernel outgrow it" * has_kernels
            + "."
        )


def _short_ripples_fall(problem: Problem) -> bool:
    system = build_system(problem.frozen_model, problem.grid)
    means = [field.mean for field in problem.fields]
    waves = 1e4 * problem.grid.largest_wavenumber * np.eye(problem.grid.ndim)
    own = np.flatnonzero([any(field.scales.homogeneous.gradient) for field in problem.fields])
    with np.errstate(all="ignore"):  # a kernel may overflow so far beyond the grid
        matrices = system.linearise(means, waves).stiffness.real
    for matrix in np.nan_to_num(matrices, posinf=1e300, neginf=-1e300):
        sizes = np.sqrt(np.abs(np.diag(matrix)[own]) + 1e-300)
        if np.any(np.linalg.eigvalsh(matrix[np.ix_(own, own)] / np.outer(sizes, sizes)) < -1e-4):
            return True
    return False


def check_steps(job: Job, problem: Problem) -> None:
    if problem.model.temperature and job.time.dt is None:
        times = [field.scales.time for field in problem.fields if field.scales.time]
        dt = min(times) / 10 if times else 10 / problem.fastest_rate
        raise InputError(
            "Noise needs fixed steps, since to reject a step and draw again would bias it. Set "
            f"time.dt to about {dt:.1g}."
        )


def run_warnings(job: Job, problem: Problem) -> list[str]:
    """Each once, however many fields it holds for."""
    warnings = model_warnings(job)
    for start, field in zip(starts_of(job), problem.fields, strict=True):
        warnings += _scale_warnings(problem.grid, field.scales)
        spinodal, keys = field.scales.spinodal, start.keys
        is_quench = len(problem.fields) == 1 and field.is_conserved and keys.mean is not None
        is_quench &= not (problem.model.temperature or problem.model.given)
        if is_quench and spinodal and field.scales.homogeneous.curvature > 0:
            warnings.append(
                f"{start.label}.mean = {keys.mean:g} is outside the spinodal, "
                f"{spinodal[0]:.4g} to {spinodal[1]:.4g}, so small noise will decay."
            )
    return list(dict.fromkeys(warnings))


def _scale_warnings(grid: Grid, scales: Scales) -> Iterator[str]:
    spacing, flat = max(grid.spacing), scales.homogeneous
    if scales.length is not None and spacing > _WIDEST_SPACING * scales.length:
        wanted = [int(np.ceil(length / scales.length)) for length in grid.length]
        yield (
            f"The interface is under-resolved: the grid spacing {spacing:.3g} exceeds its length "
            f"scale {scales.length:.3g}, so it may stick to the grid. Use a shape of at least "
            f"{wanted} with grid.length = {list(grid.length)}, a smaller box, or a wider interface."
        )
    bare = [name for name, value in zip(GRADIENT, flat.gradient, strict=False) if value == 0]
    if scales.spinodal and bare and not flat.quartic:
        yield (
            f"The energy has two wells but no term in {' or '.join(f'{n}^2' for n in bare)}, so "
            "the problem is ill posed on any grid. Add the gradient term of every axis."
        )
