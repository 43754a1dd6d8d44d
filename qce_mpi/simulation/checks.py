"""What can be refused, or warned of, before the first step."""

import math
from typing import NamedTuple

import numpy as np

from qce_mpi.errors import InputError
from qce_mpi.job.physics import model_warnings
from qce_mpi.job.schedule import count_outputs
from qce_mpi.job.schema import Job, ModelSection
from qce_mpi.model.fields import GRADIENT
from qce_mpi.model.model import Model
from qce_mpi.model.named import ANISOTROPIES
from qce_mpi.model.phases import sampled
from qce_mpi.model.scales import Scales
from qce_mpi.parallel.team import Team
from qce_mpi.simulation import memory
from qce_mpi.simulation.diagnosis import OTHER_FORM
from qce_mpi.simulation.plan import Plan
from qce_mpi.spectral.decomposition import largest_block
from qce_mpi.spectral.grid import Array
from qce_mpi.spectral.layout import row_chunks
from qce_mpi.storage.parallel import has_parallel_hdf5

_WIDEST_SPACING = 1.25  # in interface lengths, such as epsilon
_KEEPING_INSIDE = {
    "random": "Choose initial.mean and amplitude so that all values are inside it",
    "droplets": "Set initial.inside and outside to values inside it",
    "expression": "Change initial.expression",
    "file": "Rescale the field; for a picture, set initial.range",
}
_MAKING_MOBILE = {
    "random": "Move initial.mean to where it is positive",
    "droplets": "Move initial.inside and outside to where it is positive",
    "expression": "Move initial.expression to where it is positive",
    "file": "Rescale the field, for a picture as by initial.range = [0.001, 0.999]",
}


def check_job(job: Job, step: int = 0, time: float = 0.0) -> None:
    """For a run that begins at this step and time."""
    if job.time.end < time:
        raise InputError(
            f"time.end = {job.time.end:g} is before the checkpoint's time, {time:g}. "
            "Set a later end."
        )
    steps_left = (job.time.max_steps or 0) - step
    for name in ("snapshots", "checkpoints", "analysis"):
        count = count_outputs(getattr(job.output, name), job.time)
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


def check_memory(plan: Plan, team: Team, keeps_fields: bool) -> None:
    job, grid = plan.job, plan.grid
    neighbours = team.node()[0]
    each = plan.array_bytes(keeps_fields=keeps_fields)
    room = min(memory.available_bytes(neighbours), neighbours * memory.address_space_bytes())
    with team.together():
        if job.limits.check_memory and neighbours * each > room:
            raise InputError(
                f"A {' x '.join(map(str, grid.shape))} grid needs {memory.in_words(each)} of "
                f"memory a rank, so {memory.in_words(neighbours * each)} for the {neighbours} on "
                f"this node, which has {memory.in_words(room)} free. Use more nodes, a smaller "
                "grid or solver.depth = 1; limits.check_memory = false tries anyway."
            )
        check_counts(plan)


def check_counts(plan: Plan) -> None:
    """Every operand travels in one message, and MPI counts in 32 bits."""
    points, operands = largest_block(plan.grid, plan.process_grid), plan.demand.operands
    if plan.process_grid != (1, 1) and points * max(operands, 2) >= 2**31:
        raise InputError(
            f"A rank would exchange {operands} fields of {points:,} points at once, which is more "
            "than MPI can count. Use more ranks."
        )


class Census(NamedTuple):
    """Counts of a start's points."""

    points: float
    mobile: float
    nonconvex: float


def check_start(job: Job, model: Model, field: Array, kind: str) -> Census:
    """Of one rank's block."""
    potential, most_convex = model.potential, _highest_convex_potential(job.model)
    mobile = nonconvex = 0
    for rows in row_chunks(field.shape):
        u = field[rows]
        if not np.isfinite(u).all():
            raise InputError("The starting field holds NaN or an infinity. Make it finite.")
        bulk, mobility = sampled(potential, u), sampled(model.fields[0].mobility, u)
        # A constant is all that is left of an energy that divides by the gradient.
        if not np.isfinite(bulk).all() and not potential.is_constant:
            raise InputError(
                f"The starting field has the value {u[~np.isfinite(bulk)][0]:.10g}, which is "
                "outside the domain of the energy: a logarithm, root or quotient in it has no "
                f"finite value there. {_KEEPING_INSIDE[kind]}."
            )
        if not (mobility >= 0).all():
            raise InputError(
                f"model.mobility is negative or NaN at u = {u[~(mobility >= 0)][0]:.6g}, which the "
                "starting field has. Keep it from being so, as in max(0, 1 - u^2)."
            )
        mobile += int(np.count_nonzero(mobility))
        nonconvex += int(np.count_nonzero(np.abs(bulk) > most_convex))
    return Census(field.size, mobile, nonconvex)


def _highest_convex_potential(section: ModelSection) -> float:
    """In the paper's form, Gamma W takes folds^2 alpha W / (2 delta^2) from the unit stiffness of
    slopes near delta."""
    is_papers = section.energy is None and section.anisotropy_form == "paper"
    if not (is_papers and section.anisotropy != "none" and section.alpha and section.delta):
        return math.inf
    return 2 * section.delta**2 / (ANISOTROPIES[section.anisotropy].folds ** 2 * abs(section.alpha))


def start_warnings(census: Census, kind: str) -> dict[str, str]:
    """By topic."""
    warnings = {}
    if not census.mobile:
        warnings["immobile"] = (
            "The mobility is zero at every point of the start, so the field cannot move. "
            f"{_MAKING_MOBILE[kind]}, or give the mobility a floor, as in max(1e-3, ...)."
        )
    if census.nonconvex > census.points / 2:  # a droplet has such points only in its interface
        warnings["nonconvex"] = (
            "The paper's anisotropy multiplies the potential too, which is so large at "
            f"{census.nonconvex / census.points:.0%} of the start's points that the density is not "
            f"convex in the gradient. Expect short steps and noise at the grid scale. {OTHER_FORM}"
        )
    return warnings


def check_well_posed(scales: Scales) -> None:
    flat = scales.flat
    if flat.quartic < 0 or (flat.quartic == 0 and min(flat.gradient) < 0):
        raise InputError(
            "The energy falls without bound as ripples get shorter, so the problem is ill posed. "
            "Give its highest derivative (lap^2, or else ux^2, ...) a positive coefficient."
        )


def run_warnings(job: Job, scales: Scales) -> list[str]:
    warnings, grid = model_warnings(job), job.grid.build()
    spacing, flat = max(grid.spacing), scales.flat
    if scales.length is not None and spacing > _WIDEST_SPACING * scales.length:
        wanted = [int(np.ceil(length / scales.length)) for length in grid.length]
        warnings.append(
            f"The interface is under-resolved: the grid spacing {spacing:.3g} exceeds its length "
            f"scale {scales.length:.3g}, so it may stick to the grid. Use a shape of at least "
            f"{wanted}, a smaller grid.length, or a wider interface."
        )
    bare = [name for name, value in zip(GRADIENT, flat.gradient, strict=False) if value == 0]
    if scales.spinodal and bare and not flat.quartic:
        warnings.append(
            f"The energy has two wells but no term in {' or '.join(f'{n}^2' for n in bare)}, so "
            "the problem is ill posed on any grid. Add the gradient term of every axis."
        )
    if scales.spinodal and job.initial.mean is not None and flat.curvature > 0:
        warnings.append(
            f"initial.mean = {job.initial.mean:g} is outside the spinodal, "
            f"{scales.spinodal[0]:.4g} to {scales.spinodal[1]:.4g}, so small noise will decay."
        )
    return warnings
