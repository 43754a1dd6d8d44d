"""A model on a grid, in the problem's own units.

Kernels see each field as v = (u - mean) / scale, and lengths in grid spacings. So they meet no SI
constant that single precision cannot hold, a large mean costs no digits, and the solver sees all
fields as one vector of numbers near one. Coordinates run from 0 to 1.
"""

import functools
import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qce_mpi.algebra.graph import ZERO, Node, combine, variable
from qce_mpi.algebra.scaling import in_units, typical_size
from qce_mpi.model.fields import AXES, TIME
from qce_mpi.model.linear import Linearised
from qce_mpi.model.mobility import linked_groups
from qce_mpi.model.model import Model
from qce_mpi.model.reference import deepest_quench
from qce_mpi.model.scales import Scales, find_scales
from qce_mpi.model.split import Quadratic, Split, split_energy
from qce_mpi.spectral.grid import Array, Grid
from qce_mpi.spectral.operand import Derivative, Operand
from qce_mpi.stepping.state import Progress

_STRONG = 0.15  # of the geometric mean of two fields' own curvatures


@dataclass(frozen=True)
class ScaledField:
    mean: float
    scales: Scales
    stiffness: float  # about the second derivative of the energy density along the shortest wave
    quadratic: Quadratic  # in the job's units
    is_conserved: bool
    keeps_its_mean: bool
    peak_mobility: float
    peak_source: float

    @property
    def unit(self) -> float:
        return self.scales.field

    @property
    def mobility_unit(self) -> float:
        return self.scales.homogeneous.mobility or self.peak_mobility or 1.0


@dataclass(frozen=True)
class Problem:
    model: Model
    still: Model  # as it is at the place and time that set the scales
    grid: Grid
    split: Split
    fields: tuple[ScaledField, ...]
    blocks: list[tuple[int, ...]]  # the fields that are preconditioned together
    fastest_rate: float  # about that of the mode that decays fastest

    @property
    def length_unit(self) -> float:
        return min(self.grid.spacing)

    @cached_property
    def energy_unit(self) -> float:
        """Of the density."""
        return max(field.stiffness * field.unit**2 for field in self.fields)

    def curvature_unit(self, index: int, order: int = 0) -> float:
        """Of the density's second derivative by a field, or by its derivative of that order."""
        return self.energy_unit * (self.length_unit**order / self.fields[index].unit) ** 2

    def rate_unit(self, index: int) -> float:
        """In these units v_t = rate_unit * div(M grad mu), or -rate_unit * M mu."""
        field = self.fields[index]
        area = self.length_unit**2 if field.is_conserved else 1.0
        return field.mobility_unit * self.curvature_unit(index) / area

    def coupling_unit(self, pair: tuple[int, int], order: int = 0) -> float:
        """As `curvature_unit`, for two fields."""
        first, second = (self.fields[index].unit for index in pair)
        return (
            self.energy_unit
            * (self.length_unit**order / first)
            * (self.length_unit**order / second)
        )

    def mobility_unit(self, row: int, column: int) -> float:
        """Of the matrix's entry that drives the field `row` by the potential of `column`."""
        return self.fields[row].mobility_unit * (self.fields[column].unit / self.fields[row].unit)

    def symmetric_mobility_unit(self, row: int, column: int) -> float:
        first, second = (self.fields[index].mobility_unit for index in (row, column))
        return first if row == column else math.sqrt(first) * math.sqrt(second)

    @cached_property
    def density(self) -> Node:
        """The part that is taken at the points."""
        return in_units(self.split.pointwise, self._substitutions, self.energy_unit)

    @cached_property
    def mobilities(self) -> dict[tuple[int, int], Node]:
        """A symmetric matrix, whose diagonal is one at the fields' means."""
        return {
            place: in_units(entry, self._substitutions, self.symmetric_mobility_unit(*place))
            for place, entry in self.model.mobilities.items()
        }

    def mobility_share(self, row: int, column: int) -> float:
        """What turns an entry of `mobilities` into the units of the field `row`."""
        return self.symmetric_mobility_unit(row, column) / self.mobility_unit(row, column)

    @cached_property
    def averaged_mobilities(self) -> list[tuple[int, int]]:
        """The entries that vary, and whose mean over the box serves the Nyquist modes.

        A flux that is taken at the points has no part in those modes, which would never move.
        """
        return [
            (row, column)
            for (row, column), entry in self.model.mobilities.items()
            if self.grid.nyquist_axes and self.fields[row].is_conserved and not entry.is_constant
        ]

    @cached_property
    def sources(self) -> dict[int, Node]:
        """By field, as far as they have one."""
        return {
            index: in_units(field.source, self._substitutions, scaled.unit * self.rate_unit(index))
            for index, (field, scaled) in enumerate(
                zip(self.model.fields, self.fields, strict=True)
            )
            if field.source is not ZERO
        }

    @cached_property
    def charge_units(self) -> list[float]:
        return [typical_size(term.of, self._substitutions) for term in self.model.long_range]

    @cached_property
    def charges(self) -> list[Node]:
        """What each long-range term acts on, without any constant, which it would not feel."""
        pairs = zip(self.model.long_range, self.charge_units, strict=True)
        return [combine(in_units(term.of, self._substitutions, unit).terms) for term, unit in pairs]

    def charge_weights(self, place: int) -> dict[int, float]:
        """Of a linear term, by field."""
        return {self.model.names.index(n.data): weight for weight, n in self.charges[place].terms}

    @property
    def time_unit(self) -> float:
        """A power of two, so that a time in a formula is met exactly."""
        return 2.0 ** round(math.log2(self.fields[0].scales.time or 1 / self.fastest_rate))

    @property
    def temperature(self) -> float:
        """Over the energy of a cell."""
        return self.model.temperature * self.grid.size / self.grid.volume / self.energy_unit

    @cached_property
    def coupled_pairs(self) -> list[tuple[int, int]]:
        return [pair for block in self.blocks for pair in itertools.combinations(block, 2)]

    @cached_property
    def lowest_argument(self) -> Node | None:
        """Of the logarithms, in heights of their floor, if they have one."""
        floor = self.model.floor
        return floor and in_units(floor.lowest_argument, self._substitutions, floor.height)

    @property
    def values(self) -> tuple[Operand, ...]:
        return self.split.operands[: len(self.fields)]

    @cached_property
    def _substitutions(self) -> dict[Node, Node]:
        images = {variable(TIME): combine([(self.time_unit, variable(TIME))])}
        for name, low, size in zip(AXES, self.grid.corner, self.grid.length, strict=False):
            images[variable(name)] = combine([(size, variable(name))], low)
        for operand in (*self.model.operands.values(), *self.split.operands):
            symbol = variable(self.model.symbol(operand))
            images[symbol] = combine([(self._unit(operand), symbol)], self._mean(operand))
        return images

    def in_job_units(self, operand: Operand, scaled: Array) -> Array:
        return self._mean(operand) + self._unit(operand) * scaled

    def _unit(self, operand: Operand) -> float:
        return self.fields[operand.field].unit / self.length_unit**operand.derivative.order

    def _mean(self, operand: Operand) -> float:
        return self.fields[operand.field].mean if operand.derivative is Derivative.NONE else 0.0


class _Start(NamedTuple):
    mean: float
    spread: float
    peak_mobility: float
    peak_source: float


def pose(model: Model, grid: Grid, progress: Progress) -> Problem:
    starts = (
        _Start(m.mean, m.initial_spread, m.peak_mobility, m.peak_source) for m in progress.fields
    )
    return _pose(model, grid, tuple(starts), progress.scales_time)


@functools.lru_cache(maxsize=16)
def _pose(model: Model, grid: Grid, starts: tuple[_Start, ...], time: float) -> Problem:
    means = [start.mean for start in starts]
    split, fields = split_energy(model, grid.periodic, grid.nyquist_axes), []
    still = model.at(deepest_quench(model, grid, means, time, time) if model.given else {})
    for index, field in enumerate(model.fields):
        scales = find_scales(still.along(index, means), means[index], starts[index].spread)
        fields.append(
            ScaledField(
                mean=means[index],
                scales=scales,
                stiffness=_stiffness(grid, scales),
                quadratic=split.quadratics[index],
                is_conserved=field.is_conserved,
                keeps_its_mean=field.keeps_its_mean,
                peak_mobility=starts[index].peak_mobility,
                peak_source=starts[index].peak_source,
            )
        )
    linear = Linearised(still, means)
    pairs = [*model.mobilities, *split.couplings, *_strong_pairs(linear, fields)]
    for term in (term for term in model.long_range if term.is_linear):
        pairs += itertools.pairwise(map(model.names.index, sorted(term.of.variables)))
    return Problem(
        model,
        still,
        grid,
        split,
        fields=tuple(fields),
        blocks=linked_groups(len(fields), pairs),
        fastest_rate=max(_fastest_rate(still, grid, linear, *pair) for pair in enumerate(fields)),
    )


def _fastest_rate(
    model: Model, grid: Grid, linear: Linearised, index: int, field: ScaledField
) -> float:
    def rate(k: float, stiffness: float) -> float:
        return (
            max(field.mobility_unit, field.peak_mobility)
            * (k**2 if field.is_conserved else 1.0)
            * stiffness
        )

    longest, shortest = math.pi / max(grid.length), grid.largest_wavenumber
    fastest = rate(shortest, field.stiffness) + abs(
        linear.slopes(model.fields[index].source)[index]
    )
    fastest += field.peak_source / field.unit
    for term in model.long_range:
        weight, sizes = linear.slopes(term.of)[index] ** 2, np.geomspace(longest, shortest, 8)
        fastest += max(rate(k, weight * term.largest(k)) for k in sizes)
    return float(fastest)


def _strong_pairs(linear: Linearised, fields: list[ScaledField]) -> list[tuple[int, int]]:
    """Of the couplings in the potential. Those that only interfaces have are left to the solver."""
    hessian = linear.hessian(Derivative.NONE, Derivative.NONE)
    sizes = [math.sqrt(field.scales.curvature) for field in fields]
    pairs = itertools.combinations(range(len(fields)), 2)
    return [(a, b) for a, b in pairs if abs(hessian[a, b]) > _STRONG * sizes[a] * sizes[b]]


def _stiffness(grid: Grid, scales: Scales) -> float:
    flat, bulk, k2 = scales.homogeneous, scales.curvature, grid.largest_wavenumber**2
    return bulk + max(map(abs, flat.gradient)) * k2 + abs(flat.quartic) * k2**2 or 1.0
