"""The kernels of an iteration over a chunk of grid points, generated from the problem's graphs."""

from collections.abc import Sequence

from numpy.typing import NDArray

from qce_mpi.algebra.gradient import discrete_gradient, old_name
from qce_mpi.algebra.graph import combine
from qce_mpi.algebra.stages import GAUSS, Tableau, rise_name, stage_gradients
from qce_mpi.kernels.code import Code
from qce_mpi.kernels.values import Value, minimum, total
from qce_mpi.model.mobility import linked_groups, pivots
from qce_mpi.spectral.operand import Derivative, Operand
from qce_mpi.spectral.transform import TransformPlan
from qce_mpi.stepping.limiter import Limiter
from qce_mpi.stepping.points import Point, Points
from qce_mpi.stepping.problem import Problem
from qce_mpi.stepping.sums import Sums


def keep(points: Points, route: TransformPlan, kept: NDArray) -> Code:
    code = Code(kept.dtype)
    with points.over_chunk(code) as point:
        for row, chunks in zip(route.points, kept, strict=True):
            point.kept(chunks).store(point.passing(row).load())
    return code


def charge(points: Points, route: TransformPlan, kept: NDArray) -> Code:
    """Fill the route with the g of each long-range term that is not linear."""
    code, charges = Code(kept.dtype), [points.problem.charges[place] for place in points.potentials]
    with points.over_chunk(code) as point:
        values = point.values(charges, point.state(kept), points.surroundings.new_time)
        for row, value in zip(route.points, values, strict=True):
            point.passing(row).store(value)
    return code


def exact_gradient(
    points: Points, route: TransformPlan, *, old: NDArray, new: NDArray, limiter: Limiter | None
) -> Code:
    """Fill the route with each operand's factor in the energy's exact change.

    The new operands arrive by the route and are kept, unless long-range terms needed them before.
    A long step, which has a `limiter`, keeps them only for a flux: its last iterate is not the new
    state.
    """
    code, problem, symbols = Code(new.dtype), points.problem, points.symbols
    density = problem.density + combine((1.0, points.pairing(p)) for p in points.potentials)
    (middle,) = points.surroundings.stage_times
    with points.over_chunk(code) as point:
        before = point.state(old)
        if points.potentials:
            arrived = point.state(new)
            for symbol in points.potentials.values():
                arrived[symbol] = 0.5 * (before[symbol] + arrived[symbol])
        else:
            rows = zip(symbols, route.points, strict=True)
            arrived = {symbol: point.passing(row).load() for symbol, row in rows}

        variables = {old_name(symbol): before[symbol] for symbol in symbols} | arrived
        if limiter is not None:
            variables |= limiter.limited(point, before, arrived, middle)
        if not points.potentials and (limiter is None or problem.split.flux_operands):
            for symbol, chunks in zip(symbols, new, strict=True):
                point.kept(chunks).store(variables[symbol])

        factors = point.values(discrete_gradient(density, symbols), variables, middle)
        if limiter is not None:
            for field, name in enumerate(problem.model.names):
                factors[field] += limiter.continuation(
                    point, field, arrived[name] - variables[name]
                )
        for row, factor in zip(route.points, factors, strict=True):
            point.passing(row).store(factor)
    return code


def gauss_gradients(points: Points, route: TransformPlan, *, old: NDArray, stages: NDArray) -> Code:
    """As `exact_gradient`, for two stages. For each, the old operands arrive plus their rises.

    It keeps the fields' values at the stages, if there is room for them.
    """
    code, symbols = Code(old.dtype), points.symbols
    roots = [node for own in stage_gradients(points.problem.density, symbols) for node in own]
    with points.over_chunk(code) as point:
        before, rows = point.state(old), iter(route.points)
        variables = {old_name(symbol): before[symbol] for symbol in symbols}
        for stage in range(GAUSS.stages):
            for symbol in symbols:
                variables[rise_name(symbol, stage)] = (
                    point.passing(next(rows)).load() - before[symbol]
                )
        for shares, kept in zip(GAUSS.matrix, stages, strict=True):
            for name, chunks in zip(symbols, kept, strict=False):
                rises = [a * variables[rise_name(name, stage)] for stage, a in enumerate(shares)]
                point.kept(chunks).store(before[name] + total(rises))
        factors = point.values(roots, variables, points.surroundings.new_time)
        for row, factor in zip(route.points, factors, strict=True):
            point.passing(row).store(factor)
    return code


def flux(
    points: Points,
    route: TransformPlan,
    tableau: Tableau,
    *,
    states: Sequence[Sequence[NDArray]],
    sums: Sums,
    mobility_sums: NDArray,
) -> Code:
    """Turn grad mu, or mu, into the outflow by sources and by the mobilities that vary. Sum the
    sources' work, any deficit of the mobilities, and for each stage the averaged mobilities.

    The fields at a stage are the mean of its kept arrays in `states`.
    """
    code, problem = Code(route.modes.dtype), points.problem
    rows, names = iter(route.points), problem.model.names
    with points.over_chunk(code) as point:
        for weight, time, ends, totals in zip(
            tableau.weights, points.surroundings.stage_times, states, mobility_sums, strict=True
        ):
            own = {operand: next(rows) for operand in problem.split.flux_operands}
            pushes = {operand: point.passing(row).load() for operand, row in own.items()}
            fields = {
                name: 1 / len(ends) * total([point.kept(end[place]).load() for end in ends])
                for place, name in enumerate(names)
            }
            mobilities = _varying_mobilities(problem, point, fields, time, sums["deficit"])
            for number, place in enumerate(problem.averaged_mobilities):
                point.add_to(totals[number:], mobilities[place])
            flows = _flows(problem, mobilities, pushes)
            sources = point.values(list(problem.sources.values()), fields, time)
            for field, source in zip(problem.sources, sources, strict=True):
                flows[Operand(field)].append(-source)
                point.add_to(sums["supply", field], weight * source * pushes[Operand(field)])
            for operand, row in own.items():
                point.passing(row).store(total(flows[operand]))
    return code


def _varying_mobilities(
    problem: Problem, point: Point, fields: dict[str, Value], time: NDArray, deficit: NDArray
) -> dict[tuple[int, int], Value]:
    """Each in the units of its row's field."""
    places = [place for place, node in problem.model.mobilities.items() if not node.is_constant]
    groups = linked_groups(len(problem.fields), problem.mobilities)
    varying = [group for group in groups if any(row in group for row, _ in places)]
    checks = [pivot for group in varying for pivot in pivots(problem.mobilities, group)]
    entries = [combine([(problem.mobility_share(*p), problem.mobilities[p])]) for p in places]
    values = point.values([*entries, *checks], fields, time)
    for pivot in values[len(entries) :]:
        point.add_to(deficit, minimum(pivot, 0))
    return dict(zip(places, values, strict=False))


def _flows(
    problem: Problem, mobilities: dict[tuple[int, int], Value], pushes: dict[Operand, Value]
) -> dict[Operand, list[Value]]:
    flows: dict[Operand, list[Value]] = {operand: [] for operand in pushes}
    for (row, column), mobility in mobilities.items():
        for field, kind in pushes:
            if field == row and (kind is not Derivative.NONE) == problem.fields[row].is_conserved:
                flows[Operand(row, kind)].append(mobility * pushes[Operand(column, kind)])
    return flows
