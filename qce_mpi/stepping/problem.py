"""A model on a grid, in the problem's own units.

Kernels see each field as v = (u - mean) / scale, and lengths in grid spacings. So they meet no SI
constant that single precision cannot hold, a large mean costs no digits, and the solver sees all
fields as one vector of numbers near one.
"""

import functools
from dataclasses import dataclass
from functools import cached_property

from qce_mpi.algebra.graph import Node, combine, variable
from qce_mpi.algebra.scaling import in_units
from qce_mpi.model.model import Model
from qce_mpi.model.scales import Scales, find_scales
from qce_mpi.model.split import Quadratic, Split, split_energy
from qce_mpi.spectral.grid import Array, Grid
from qce_mpi.spectral.operand import Derivative, Operand
from qce_mpi.stepping.state import Moments


@dataclass(frozen=True)
class ScaledField:
    mean: float
    scales: Scales
    stiffness: float  # about the second derivative of the energy density along the shortest wave
    quadratic: Quadratic  # in the job's units

    @property
    def unit(self) -> float:
        return self.scales.field

    @property
    def mobility_unit(self) -> float:
        return self.scales.flat.mobility or 1.0


@dataclass(frozen=True)
class Problem:
    model: Model
    grid: Grid
    split: Split
    fields: tuple[ScaledField, ...]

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
        """In these units a field's equation is v_t = rate_unit * div(M grad mu)."""
        return self.fields[index].mobility_unit * self.curvature_unit(index) / self.length_unit**2

    @property
    def fastest_rate(self) -> float:
        """About the decay rate of the shortest wave."""
        k2 = self.grid.largest_wavenumber**2
        return max(field.mobility_unit * k2 * field.stiffness for field in self.fields)

    @cached_property
    def density(self) -> Node:
        """The part that is taken at the points."""
        return in_units(self.split.pointwise, self._substitutions, self.energy_unit)

    @cached_property
    def mobilities(self) -> list[Node]:
        return [
            in_units(field.mobility, self._substitutions, scaled.mobility_unit)
            for field, scaled in zip(self.model.fields, self.fields, strict=True)
        ]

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
        return {
            variable(symbol): combine(
                [(self._unit(operand), variable(symbol))], self._mean(operand)
            )
            for symbol, operand in self.model.operands.items()
        }

    def in_job_units(self, operand: Operand, scaled: Array) -> Array:
        return self._mean(operand) + self._unit(operand) * scaled

    def _unit(self, operand: Operand) -> float:
        return self.fields[operand.field].unit / self.length_unit**operand.derivative.order

    def _mean(self, operand: Operand) -> float:
        return self.fields[operand.field].mean if operand.derivative is Derivative.NONE else 0.0


def pose(model: Model, grid: Grid, moments: list[Moments]) -> Problem:
    means, spreads = zip(*((field.mean, field.initial_spread) for field in moments), strict=True)
    return _pose(model, grid, means, spreads)


@functools.lru_cache(maxsize=16)
def _pose(
    model: Model, grid: Grid, means: tuple[float, ...], spreads: tuple[float, ...]
) -> Problem:
    split, fields = split_energy(model, grid.periodic), []
    for index, quadratic in enumerate(split.quadratics):
        scales = find_scales(model.along(index, means), means[index], spreads[index])
        fields.append(ScaledField(means[index], scales, _stiffness(grid, scales), quadratic))
    return Problem(model, grid, split, tuple(fields))


def _stiffness(grid: Grid, scales: Scales) -> float:
    flat, k2 = scales.flat, grid.largest_wavenumber**2
    bulk = max(abs(flat.curvature), 2 * scales.energy_density / scales.field**2)
    return bulk + max(map(abs, flat.gradient)) * k2 + abs(flat.quartic) * k2**2 or 1.0
