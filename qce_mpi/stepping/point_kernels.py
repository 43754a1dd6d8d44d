"""The kernels over a chunk of grid points, generated from the problem's graphs.

A route's `points` hold the present chunk. Kept operands are shaped (operand, chunk, point).
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from numpy.typing import DTypeLike, NDArray

from qce_mpi.algebra.gradient import derivative, discrete_gradient, old_name, second_derivative
from qce_mpi.algebra.graph import ZERO, Node, combine
from qce_mpi.kernels.code import Code, Pointer
from qce_mpi.kernels.expressions import write_expressions
from qce_mpi.kernels.values import Value, minimum, select, total
from qce_mpi.model.mobility import linked_groups, pivots
from qce_mpi.parallel.buffers import DOUBLE
from qce_mpi.spectral.operand import Derivative, Operand
from qce_mpi.spectral.tiling import Tiling
from qce_mpi.spectral.transform import Route
from qce_mpi.stepping.gauge import Gauge
from qce_mpi.stepping.problem import Problem
from qce_mpi.stepping.sums import Sums


class _Point:
    """One vector of neighbouring points."""

    def __init__(self, code: Code, in_chunk: Value, in_block: Value, left: Value) -> None:
        self._code, self._in_chunk, self._in_block, self._left = code, in_chunk, in_block, left

    def passing(self, row: NDArray) -> Pointer:
        """In a row of a route's points."""
        return self._code.array(row) + self._in_chunk

    def kept(self, chunks: NDArray) -> Pointer:
        return (self._code.array(chunks) + self._in_block).streamed()

    def add_to(self, cell: NDArray, term: Value) -> None:
        self._code.add_to(cell, self.unpadded(term, 0))

    def unpadded(self, value: Value, filler: float) -> Value:
        """The padding holds anything."""
        left = minimum(self._left, self._code.lanes).to("i4")
        return select(self._code.lane_numbers() < left, value, filler)


@contextmanager
def _over_chunk(code: Code, tiling: Tiling) -> Iterator[_Point]:
    size = code.integer(tiling.chunk_points)
    count = minimum(code.integer(tiling.points) - code.index * size, size)
    start = code.index * code.integer(tiling.chunk_room)
    with code.loop(count, code.lanes) as place:
        yield _Point(code, in_chunk=place, in_block=start + place, left=count - place)


def _symbols(problem: Problem) -> list[str]:
    return [problem.model.symbol(operand) for operand in problem.split.operands]


def keep(tiling: Tiling, route: Route, kept: NDArray) -> Code:
    code = Code(kept.dtype)
    with _over_chunk(code, tiling) as point:
        for row, chunks in zip(route.points, kept, strict=True):
            point.kept(chunks).store(point.passing(row).load())
    return code


def exact_gradient(
    problem: Problem, tiling: Tiling, route: Route, old: NDArray, new: NDArray
) -> Code:
    """Keep the new operands, and replace each by its factor in the density's exact change."""
    code, symbols, variables = Code(new.dtype), _symbols(problem), {}
    with _over_chunk(code, tiling) as point:
        for place, symbol in enumerate(symbols):
            variables[old_name(symbol)] = point.kept(old[place]).load()
            variables[symbol] = point.passing(route.points[place]).load()
            point.kept(new[place]).store(variables[symbol])
        factors = write_expressions(code, discrete_gradient(problem.density, symbols), variables)
        for row, factor in zip(route.points, factors, strict=True):
            point.passing(row).store(factor)
    return code


def flux(
    problem: Problem, tiling: Tiling, route: Route, *, old: NDArray, new: NDArray, sums: Sums
) -> Code:
    """Multiply grad mu, or mu, by the midpoint's mobility less the flat state's, and sum any
    deficit."""
    code, rows = Code(new.dtype), dict(zip(route.operands, route.points, strict=True))
    varying = {operand.field for operand in rows}
    entries = {place: node for place, node in problem.mobilities.items() if not node.is_constant}
    groups = linked_groups(len(problem.fields), problem.mobilities)
    checks = [
        p for group in groups if varying & set(group) for p in pivots(problem.mobilities, group)
    ]
    with _over_chunk(code, tiling) as point:
        middle = {
            field.name: 0.5 * (point.kept(old[place]).load() + point.kept(new[place]).load())
            for place, field in enumerate(problem.model.fields)
        }
        values = write_expressions(code, [*entries.values(), *checks], middle)
        for pivot in values[len(entries) :]:
            point.add_to(sums["deficit"], minimum(pivot, 0))
        excess = {
            place: _excess(code, problem, place, value)
            for place, value in zip(entries, values, strict=False)
        }
        pushes = {operand: point.passing(row).load() for operand, row in rows.items()}
        for (field, kind), row in rows.items():
            flows = [m * pushes[Operand(b, kind)] for (a, b), m in excess.items() if a == field]
            point.passing(row).store(total(flows))
    return code


def _excess(code: Code, problem: Problem, place: tuple[int, int], mobility: Value) -> Value:
    flat, unit = problem.flat_mobility.get(place, 0.0), problem.symmetric_mobility_unit(*place)
    if place[0] == place[1]:
        return mobility - 1 if flat else mobility
    return (mobility - code.number(flat / unit)) * code.number(unit / problem.mobility_unit(*place))


def energy(problem: Problem, tiling: Tiling, route: Route, sums: Sums) -> Code:
    code = Code(DOUBLE)
    with _over_chunk(code, tiling) as point:
        operands = [point.passing(row).load() for row in route.points]
        point.add_to(sums["density"], *_values(code, problem, [problem.density], operands, DOUBLE))
    return code


def survey(problem: Problem, tiling: Tiling, kept: NDArray, gauge: Gauge) -> Code:
    """Sum the density in double precision, how much it feels a rounding of the operands, and what
    the preconditioner's shifts stand in for, with its squares."""
    code, density, sums = Code(kept.dtype), problem.density, gauge.sums
    slopes = [derivative(density, symbol) for symbol in _symbols(problem)]
    nodes: dict[tuple[str, int | tuple[int, int]], Node] = {
        (name, field): node
        for field in range(len(problem.fields))
        for name, node in _curvatures(problem, field).items()
    }
    for pair in problem.coupled_pairs:
        first, second = (problem.model.names[field] for field in pair)
        nodes["bulk", pair] = derivative(derivative(density, first), second)
        nodes["mobility", pair] = problem.mobilities.get(pair, ZERO)
    with _over_chunk(code, tiling) as point:
        operands = [point.kept(chunks).load() for chunks in kept]
        point.add_to(sums["density"], *_values(code, problem, [density], operands, DOUBLE))
        roots = [combine((1.0, slope * slope) for slope in slopes), *nodes.values()]
        sensitivity, *values = _values(code, problem, roots, operands, code.precision)
        point.add_to(sums["sensitivity"], sensitivity)
        if problem.lowest_argument is not None:
            (lowest,) = _values(code, problem, [problem.lowest_argument], operands, DOUBLE)
            code.lower(gauge.lowest_argument, point.unpadded(lowest, math.inf))
        for (key, node), value in zip(nodes.items(), values, strict=True):
            if node is not ZERO:
                point.add_to(sums["sum", *key], value)
            if node is not ZERO and key[1] not in problem.coupled_pairs:
                point.add_to(sums["squares", *key], value * value)
    return code


def _values(
    code: Code, problem: Problem, roots: list[Node], operands: list[Value], precision: DTypeLike
) -> list[Value]:
    converted = (operand.to(precision) for operand in operands)
    return write_expressions(code, roots, dict(zip(_symbols(problem), converted, strict=True)))


def _curvatures(problem: Problem, index: int) -> dict[str, Node]:
    """By the name of the shift that stands in for each."""
    model, field = problem.model, problem.model.fields[index]

    def by(kind: Derivative) -> Node:
        return second_derivative(problem.density, field.symbol(kind))

    return {
        "bulk": by(Derivative.NONE),
        "gradient": combine((1 / model.ndim, by(kind)) for kind in Derivative if kind.order == 1),
        "quartic": by(Derivative.LAPLACIAN),
        "mobility": problem.mobilities[index, index],
    }
