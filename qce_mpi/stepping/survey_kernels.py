"""The kernels that measure a state at the grid points, for the gauge."""

from collections.abc import Hashable

from numpy.typing import NDArray

from qce_mpi.algebra.gradient import derivative, second_derivative
from qce_mpi.algebra.graph import ZERO, Node, combine
from qce_mpi.kernels.code import Code
from qce_mpi.kernels.values import total
from qce_mpi.model.fields import TIME
from qce_mpi.parallel.buffers import DOUBLE
from qce_mpi.spectral.operand import FIRST_DERIVATIVES, Derivative
from qce_mpi.spectral.transform import TransformPlan
from qce_mpi.stepping.gauge import Gauge
from qce_mpi.stepping.points import Points
from qce_mpi.stepping.problem import Problem


def replace_first(points: Points, route: TransformPlan, node: Node) -> Code:
    """Put an expression in the fields in the place of the route's first."""
    code = Code(DOUBLE)
    with points.over_chunk(code) as point:
        fields = {
            s: point.passing(row).load()
            for s, row in zip(points.symbols, route.points, strict=False)
        }
        point.passing(route.points[0]).store(
            *point.values([node], fields, points.surroundings.new_time)
        )
    return code


def energy(points: Points, route: TransformPlan, gauge: Gauge) -> Code:
    code, time = Code(DOUBLE), points.surroundings.new_time
    with points.over_chunk(code) as point:
        state = {
            s: point.passing(row).load()
            for s, row in zip(points.symbols, route.points, strict=True)
        }
        point.add_to(gauge.sums["density"], *point.values([points.problem.density], state, time))
    return code


def survey(points: Points, kept: NDArray, gauge: Gauge) -> Code:
    """Sum the density in double precision, how much it feels a rounding of the operands, and what
    the preconditioner's shifts stand in for, with its squares."""
    code, problem, sums = Code(kept.dtype), points.problem, gauge.sums
    energies: dict[Hashable, Node] = {"density": problem.density}
    energies |= {("pairing", place): points.pairing(place) for place in points.potentials}
    whole = combine((1.0, node) for node in energies.values())
    slopes = [
        derivative(whole, symbol) for symbol in [*points.symbols, *points.potentials.values()]
    ]
    means = _means(problem) | {"sensitivity": combine((1.0, slope * slope) for slope in slopes)}
    spreads = {
        (name, field): node
        for field in range(len(problem.fields))
        for name, node in _curvatures(problem, field).items()
        if node is not ZERO
    }
    with points.over_chunk(code) as point:
        state, time = point.state(kept), points.surroundings.new_time
        for key, value in zip(
            energies, point.values(list(energies.values()), state, time, DOUBLE), strict=True
        ):
            point.add_to(sums[key], value)
        if problem.lowest_argument is not None:
            (lowest,) = point.values([problem.lowest_argument], state, time, DOUBLE)
            point.lower(gauge.minima["argument"], lowest)
        for place, value in enumerate(point.values(gauge.bounded, state, time)):
            point.lower(gauge.minima[place], value)
        values = point.values([*means.values(), *spreads.values()], state, time)
        for key, value in zip(means, values, strict=False):
            point.add_to(sums[key], value)
        for own, value in zip(spreads, values[len(means) :], strict=True):
            point.add_to(sums["sum", *own], value)
            point.add_to(sums["squares", *own], value * value)
            if own in gauge.minima:
                point.lower(gauge.minima[own], -value)
            if ("least", *own) in gauge.minima:
                point.lower(gauge.minima["least", *own], value)
    return code


def changes(points: Points, gauge: Gauge, *, old: NDArray, new: NDArray) -> Code:
    """Sum the sizes of each field's change, and their squares."""
    code = Code(new.dtype)
    with points.over_chunk(code) as point:
        for field in range(len(points.problem.fields)):
            change = point.kept(new[field]).load() - point.kept(old[field]).load()
            point.add_to(gauge.sums["changes", field], abs(change))
            point.add_to(gauge.sums["squared changes", field], change * change)
    return code


def work_of_time(points: Points, gauge: Gauge, *, old: NDArray, new: NDArray) -> Code:
    """The step moves the fields at its middle time. Time moves on around that, while they rest."""
    code, times = Code(new.dtype), points.surroundings
    timed = combine(term for term in points.problem.density.terms if TIME in term[1].variables)
    (middle,) = times.stage_times
    with points.over_chunk(code) as point:
        gains = []
        for kept, start, stop in ((old, times.old_time, middle), (new, middle, times.new_time)):
            state = point.state(kept)
            (before,), (after,) = (point.values([timed], state, t, DOUBLE) for t in (start, stop))
            gains.append(after - before)
        point.add_to(gauge.sums["work"], total(gains))
    return code


def _means(problem: Problem) -> dict[Hashable, Node]:
    names, means = problem.model.names, dict[Hashable, Node]()
    for pair in problem.coupled_pairs:
        means["sum", "bulk", pair] = derivative(
            derivative(problem.density, names[pair[0]]), names[pair[1]]
        )
        means["sum", "mobility", pair] = problem.mobilities.get(pair, ZERO)
    for place in problem.split.carried:
        for field, name in enumerate(names):
            slope = derivative(problem.charges[place], name)
            means["charge", place, field] = slope * slope
    return means


def _curvatures(problem: Problem, index: int) -> dict[str, Node]:
    """By the name of the shift that stands in for each."""
    model, field = problem.model, problem.model.fields[index]

    def by(kind: Derivative) -> Node:
        return second_derivative(problem.density, field.symbol(kind))

    return {
        "bulk": by(Derivative.NONE),
        "gradient": combine((1 / model.ndim, by(kind)) for kind in FIRST_DERIVATIVES),
        "quartic": by(Derivative.LAPLACIAN),
        "mobility": problem.mobilities[index, index],
        "decay": ZERO - derivative(problem.sources.get(index, ZERO), field.name),
    }
