"""What a kernel over a chunk of grid points knows of them, in the problem's units.

A route's `points` hold the present chunk. Kept arrays are shaped (row, chunk, point). Their rows
are the operands, and then the potential B * g of each long-range term that is not linear.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

from numpy.typing import DTypeLike, NDArray

from qce_mpi.algebra.graph import Node, variable
from qce_mpi.kernels.code import Code, Pointer
from qce_mpi.kernels.expressions import write_expressions
from qce_mpi.kernels.values import Value, minimum, select
from qce_mpi.model.fields import AXES, TIME
from qce_mpi.spectral.tiling import Tiling
from qce_mpi.stepping.problem import Problem
from qce_mpi.stepping.surroundings import Surroundings


class Points:
    def __init__(self, problem: Problem, tiling: Tiling, surroundings: Surroundings) -> None:
        self.problem, self.tiling, self.surroundings = problem, tiling, surroundings
        self.symbols = [problem.model.symbol(operand) for operand in problem.split.operands]
        self.potentials = {place: f"potential({place})" for place in problem.split.carried}

    def pairing(self, place: int) -> Node:
        """A long-range term's g times its potential, whose mean is twice its energy density."""
        return self.problem.charges[place] * variable(self.potentials[place])

    @contextmanager
    def over_chunk(self, code: Code) -> Iterator["Point"]:
        size = code.integer(self.tiling.chunk_points)
        count = minimum(code.integer(self.tiling.points) - code.index * size, size)
        start = code.index * code.integer(self.tiling.chunk_room)
        with code.loop(count, code.lanes) as place:
            yield Point(self, code, in_chunk=place, in_block=start + place, left=count - place)


class Point:
    """One vector of neighbouring points."""

    def __init__(
        self, points: Points, code: Code, *, in_chunk: Value, in_block: Value, left: Value
    ) -> None:
        self._points, self.code = points, code
        self._in_chunk, self._in_block, self._left = in_chunk, in_block, left

    def passing(self, row: NDArray) -> Pointer:
        """In a row of a route's points."""
        return self.code.array(row) + self._in_chunk

    def kept(self, chunks: NDArray) -> Pointer:
        return (self.code.array(chunks) + self._in_block).streamed()

    def state(self, kept: NDArray) -> dict[str, Value]:
        """Its rows by symbol, as far as it has them."""
        symbols = [*self._points.symbols, *self._points.potentials.values()]
        return {symbol: self.kept(row).load() for symbol, row in zip(symbols, kept, strict=False)}

    def values(
        self,
        roots: Sequence[Node],
        variables: Mapping[str, Value],
        time: NDArray,
        precision: DTypeLike | None = None,
    ) -> list[Value]:
        """`time` is a cell of the surroundings."""
        code, known = self.code, dict(variables)
        wanted = frozenset().union(*(root.variables for root in roots))
        for axis, chunks in self._points.surroundings.coordinates.items():
            if AXES[axis] in wanted:
                known[AXES[axis]] = self.kept(chunks).load()
        if TIME in wanted:
            known[TIME] = code.array(time).item().spread(code.lanes)
        converted = {name: value.to(precision or code.precision) for name, value in known.items()}
        return write_expressions(code, roots, converted)

    def add_to(self, cell: NDArray, term: Value) -> None:
        self.code.add_to(cell, self.unpadded(term, 0))

    def lower(self, cell: NDArray, value: Value) -> None:
        self.code.lower(cell, self.unpadded(value, math.inf))

    def unpadded(self, value: Value, filler: float) -> Value:
        """The padding holds anything."""
        left = minimum(self._left, self.code.lanes).to("i4")
        return select(self.code.lane_numbers() < left, value, filler)
