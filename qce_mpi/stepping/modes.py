"""What a kernel over a tile of the spectrum knows of its modes, in the problem's units.

Every factor but a long-range kernel is a sum or a product of a table over the rows and one over
the columns, and so is not stored mode by mode. A term that the model lacks leaves no trace.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike, NDArray

from qce_mpi.kernels.code import Code, Pointer
from qce_mpi.kernels.values import Value, intrinsic, select, total
from qce_mpi.parallel.buffers import BFLOAT16, DOUBLE, SINGLE
from qce_mpi.spectral.grid import Array
from qce_mpi.spectral.operand import NYQUIST_PARTS, Derivative
from qce_mpi.spectral.tiled import (
    SeparableTable,
    mode_weights,
    multiplied_over_axes,
    summed_over_axes,
)
from qce_mpi.spectral.tiling import Tiling
from qce_mpi.stepping.problem import Problem


class Modes:
    """This rank's tables, in one precision."""

    def __init__(
        self, problem: Problem, tiling: Tiling, precision: np.dtype, kernels: NDArray
    ) -> None:
        self.problem, self.tiling, self.precision = problem, tiling, precision
        self.kernels = kernels  # of the long-range terms, by tile
        grid, axes, unit = problem.grid, range(problem.grid.ndim), problem.length_unit
        self._k = {axis: unit * grid.wavenumbers(axis) for axis in axes}
        self._slope = {axis: unit * grid.derivative_wavenumbers(axis) for axis in axes}
        self.k2 = self._sum({axis: self._k[axis] ** 2 for axis in axes})
        self.weight = self._cast(mode_weights(tiling))
        self.slopes = [self._sum({axis: self._slope[axis]}) for axis in axes]
        self._missed = {axis: self._k[axis] ** 2 - self._slope[axis] ** 2 for axis in axes}
        self.missed = {NYQUIST_PARTS[axis]: self._sum({axis: self._missed[axis]}) for axis in axes}
        self.missed[Derivative.NYQUIST] = self._sum(self._missed)
        self.linear = [self._linear(index) for index in range(len(problem.fields))]
        self.couplings = {pair: self._coupling(pair) for pair in problem.split.couplings}
        # One for the real part of the mode k = 0, which is a field's mean.
        self.origin = multiplied_over_axes(tiling, {a: 1.0 * (self._k[a] == 0) for a in axes})
        self.origin.by_column.reshape(-1)[1:] = 0
        self.signs = np.resize(np.array([-1, 1], precision), tiling.width)

    def _linear(self, index: int) -> SeparableTable:
        """The part of L(k) that is a sum over axes."""
        problem, field, by_axis = self.problem, self.problem.fields[index], {}
        for axis, own in enumerate(field.quadratic.gradient):
            by_axis[axis] = own * self._k[axis] ** 2
            if stiffness := problem.split.nyquist_stiffness.get((index, axis)):
                by_axis[axis] += stiffness * self._missed[axis]
            by_axis[axis] /= problem.curvature_unit(index, order=1)
        return self._sum(by_axis)

    def _coupling(self, pair: tuple[int, int]) -> SeparableTable:
        gradient, unit = (
            self.problem.split.couplings[pair].gradient,
            self.problem.coupling_unit(pair, 1),
        )
        return self._sum(
            {axis: own * self._k[axis] ** 2 / unit for axis, own in enumerate(gradient)}
        )

    def _sum(self, by_axis: dict[int, Array]) -> SeparableTable:
        return self._cast(summed_over_axes(self.tiling, by_axis))

    def _cast(self, table: SeparableTable) -> SeparableTable:
        return SeparableTable(*(part.astype(self.precision) for part in table))

    @contextmanager
    def over_tile(self, code: Code) -> Iterator["Mode"]:
        rows, width = code.integer(self.tiling.rows), code.integer(self.tiling.width)
        with code.loop(rows) as row, code.loop(width, code.lanes) as column:
            place = (code.index * rows + row) * width + column
            yield Mode(self, code, row=row, column=code.index * width + column, place=place)


class Mode:
    """One vector of neighbouring numbers in a row of a tile."""

    def __init__(
        self, modes: Modes, code: Code, *, row: Value, column: Value, place: Value
    ) -> None:
        self._modes, self.code = modes, code
        self._row, self._column, self._place = row, column, place
        self._places: dict[Pointer, Pointer] = {}

    def at(self, tiles: NDArray) -> Pointer:
        start = self.code.array(tiles)
        if start not in self._places:
            self._places[start] = (start + self._place).streamed()
        return self._places[start]

    def prefetch_next_tile(self, tiles: NDArray) -> None:
        self.at(tiles).streamed(ahead=self.code.integer(tiles[0].size))

    def read(self, tiles: NDArray, precision: DTypeLike | None = None) -> Value:
        return _widened(self.at(tiles).load()).to(precision or self.code.precision)

    def write(self, tiles: NDArray, value: Value) -> None:
        self.at(tiles).store(_narrowed(value, tiles.dtype))

    def rounded(self, value: Value, dtype: np.dtype) -> Value:
        """What would be read back from an array of this type."""
        return _widened(_narrowed(value, dtype)).to(value.kind.dtype)

    def _parts(self, table: SeparableTable) -> tuple[Value, Value]:
        by_row = (self.code.array(table.by_row) + self._row).item()
        return by_row, (self.code.array(table.by_column) + self._column).load()

    def _sum(self, table: SeparableTable) -> Value:
        by_row, by_column = self._parts(table)
        return by_row + by_column

    def _product(self, table: SeparableTable) -> Value:
        by_row, by_column = self._parts(table)
        return by_row * by_column

    @cached_property
    def k2(self) -> Value:
        return self._sum(self._modes.k2)

    @cached_property
    def weight(self) -> Value:
        """How many modes an entry stands for, which may be none."""
        return self._product(self._modes.weight)

    @cached_property
    def origin(self) -> Value:
        return self._product(self._modes.origin)

    def transformed(self, tiles: NDArray) -> Value:
        """The coefficients that a forward transform has left in `tiles`.

        Kernels read its results in no other way, so what it leaves in the entries that stand for no
        mode can reach neither a sum nor the state.
        """
        scale = self.code.number(1 / self._modes.problem.grid.transform_gain)
        _, by_column = self._parts(self._modes.weight)
        return scale * select(by_column > 0, self.read(tiles), 0)

    def missed(self, kind: Derivative = Derivative.NYQUIST) -> Value:
        """The part of k^2 that slopes are blind to, at the Nyquist modes."""
        return self._sum(self._modes.missed[kind])

    def kernel(self, place: int) -> Value:
        """A long-range term's B(k)."""
        return self.read(self._modes.kernels[place])

    def long_range(self, row: int, column: int) -> list[Value]:
        """What the linear long-range terms add to an entry of L(k)."""
        problem, entries = self._modes.problem, []
        for place in range(problem.split.long_range_terms):
            weights = {} if place in problem.split.carried else problem.charge_weights(place)
            if row in weights and column in weights:
                entries.append(
                    self.code.number(weights[row] * weights[column]) * self.kernel(place)
                )
        return entries

    def row(self, index: int) -> dict[int, Value]:
        """A field's entries of L(k), by their column."""
        local = {index: self.linear(index)} | self.couplings(index)
        parts = {
            column: [local[column]] if column in local else []
            for column in range(len(self._modes.problem.fields))
        }
        for column, own in parts.items():
            own += self.long_range(index, column)
        return {column: total(own) for column, own in parts.items() if own}

    def linear(self, index: int) -> Value:
        """What a field's own derivatives add to L(k)."""
        modes, problem = self._modes, self._modes.problem
        quadratic, result = problem.fields[index].quadratic, self._sum(modes.linear[index])
        for (a, b), coefficient in quadratic.cross.items():
            factor = self.code.number(coefficient / problem.curvature_unit(index, order=1))
            result += factor * self._sum(modes.slopes[a]) * self._sum(modes.slopes[b])
        if quadratic.quartic:
            factor = self.code.number(quadratic.quartic / problem.curvature_unit(index, order=2))
            result += factor * self.k2 * self.k2
        return result

    def couplings(self, index: int) -> dict[int, Value]:
        """What products of its derivatives with other fields' add, by those fields."""
        problem, entries = self._modes.problem, {}
        for pair, quadratic in problem.split.couplings.items():
            if index in pair:
                entry = self._sum(self._modes.couplings[pair])
                if quadratic.quartic:
                    factor = self.code.number(quadratic.quartic / problem.coupling_unit(pair, 2))
                    entry += factor * self.k2 * self.k2
                entries[sum(pair) - index] = entry
        return entries

    def driven(self, index: int, value: Value) -> Value:
        """Times -lap for a conserved field."""
        return self.k2 * value if self._modes.problem.fields[index].is_conserved else value

    def moved(self, index: int, spectrum: NDArray, change: Value) -> Value:
        """The state's coefficient after this change, in double precision and the job's units."""
        unit = self.code.number(self._modes.problem.fields[index].unit, DOUBLE)
        return self.read(spectrum[index], DOUBLE) + unit * change.to(DOUBLE)

    def scaled(self, index: int, coefficient: Value) -> Value:
        """A coefficient of u as one of v."""
        field, number = self._modes.problem.fields[index], self.code.number
        ripple = coefficient - number(field.mean, DOUBLE) * self.origin
        return (ripple * number(1 / field.unit, DOUBLE)).to(self.code.precision)

    def apply(self, derivative: Derivative, value: Value, adjoint: bool = False) -> Value:
        modes, axis = self._modes, derivative.axis
        if derivative in modes.missed:
            return intrinsic("sqrt", self.missed(derivative)) * value
        if axis is None:
            return value if derivative is Derivative.NONE else -self.k2 * value
        k = self._sum(modes.slopes[axis])
        if not modes.problem.grid.periodic[axis]:
            return -k * value
        if modes.tiling.is_half_complex:  # the route supplies the i
            return k * value
        swapped = value.shuffled([lane ^ 1 for lane in range(self.code.lanes)])
        signs = self.code.array(modes.signs).load()
        return k * (-signs if adjoint else signs) * swapped


def _narrowed(value: Value, dtype: np.dtype) -> Value:
    if dtype != BFLOAT16:
        return value.to(dtype)
    return ((value.viewed_as(np.int32) + 2**15) >> 16).to(BFLOAT16)


def _widened(value: Value) -> Value:
    return (value.to(np.int32) << 16).viewed_as(SINGLE) if value.kind.dtype == BFLOAT16 else value
