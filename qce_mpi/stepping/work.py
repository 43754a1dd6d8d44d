"""Writes the kernel code that sums the work which no iteration needs to know.

The fields move at the step's middle time, and time moves on around that while they rest. What that
does to the energy is the work of time. A potential P, which comes from no energy, does the work
-(P, X) at each stage.
"""

from collections.abc import Sequence

from numpy.typing import NDArray

from qce_mpi.algebra.graph import combine
from qce_mpi.discretisation.points import Point
from qce_mpi.model.fields import TIME
from qce_mpi.parallel.buffers import DOUBLE
from qce_mpi.stepping.components import Components


def has_work(components: Components) -> bool:
    return TIME in components.formulas.density.variables or bool(components.formulas.potentials)


def write_work(point: Point, components: Components, old: NDArray, ends: Sequence[NDArray]) -> None:
    formulas, step, scheme = components.formulas, components.step, components.scheme
    before, *after = (point.read_operands(array) for array in (old, *ends))
    cell, names = components.reductions.sums["work"], components.problem.model.names
    if TIME in formulas.density.variables:
        timed = combine(term for term in formulas.density.terms if TIME in term[1].variables)
        (middle,) = step.stage_times
        for state, *times in ((before, step.old_time, middle), (after[0], middle, step.new_time)):
            (first,), (last,) = (point.evaluate([timed], state, time, DOUBLE) for time in times)
            point.add_to(cell, last - first)
    for stage, values in enumerate(scheme.stage_values(before, after)):
        potentials = point.evaluate(
            [*formulas.potentials.values()], values, step.stage_times[stage]
        )
        for field, potential in zip(formulas.potentials, potentials, strict=True):
            change = after[stage][names[field]] - before[names[field]]
            point.add_to(cell, -scheme.tableau.weights[stage] * (potential * change).to(DOUBLE))
