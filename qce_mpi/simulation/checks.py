"""What can be refused, or warned of, before the first step."""

import numpy as np

from qce_mpi.algebra.graph import evaluate
from qce_mpi.errors import InputError
from qce_mpi.job.physics import model_warnings
from qce_mpi.job.schedule import count_outputs
from qce_mpi.job.schema import Job
from qce_mpi.model.fields import GRADIENT
from qce_mpi.model.model import Model
from qce_mpi.model.scales import Scales
from qce_mpi.parallel.team import Team
from qce_mpi.simulation import memory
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


def check_start(model: Model, field: Array, kind: str) -> None:
    """Of one rank's block."""
    potential = model.potential
    for rows in row_chunks(field.shape):
        u = field[rows]
        if not np.isfinite(u).all():
            raise InputError("The starting field holds NaN or an infinity. Make it finite.")
        outside = np.broadcast_to(~np.isfinite(evaluate(potential, u=u)), u.shape)
        # A constant is all that is left of an energy that divides by the gradient.
        if outside.any() and not potential.is_constant:
            raise InputError(
                f"The starting field has the value {u[outside][0]:.10g}, which is outside the "
                "domain of the energy: a logarithm, root or quotient in it has no finite value "
                f"there. {_KEEPING_INSIDE[kind]}."
            )
        negative = np.broadcast_to(~(evaluate(model.fields[0].mobility, u=u) >= 0), u.shape)
        if negative.any():
            raise InputError(
                f"model.mobility is negative or NaN at u = {u[negative][0]:.6g}, which the "
                "starting field has. Keep it from being so, as in max(0, 1 - u^2)."
            )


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
