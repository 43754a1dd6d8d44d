"""Fits the constant coefficients that stand in for the pointwise terms in a preconditioner.

For one field, the pointwise part of mu is taken to respond to a wave by

    S(k) = bulk + gradient k^2 + quartic k^4,

and its source by -(decay + diffusivity k^2). Each coefficient comes from the statistics of a
derivative of the job's formulas over the old state, by one of three rules:

    "linear"     is the paper's: the terms in derivatives, at the homogeneous reference state;
    "mean"       takes the mean and a share of the deviation;
    "maximum"    takes most of the maximum, since inertia diverges beyond 4/3 of a coefficient.
"""

import math
from typing import Generic, NamedTuple, TypeVar

from qce_mpi.algebra.gradient import derivative, second_derivative
from qce_mpi.algebra.graph import ZERO, Node, combine
from qce_mpi.discretisation.problem import Problem
from qce_mpi.discretisation.rounding import quantise
from qce_mpi.discretisation.time_step import TimeStep
from qce_mpi.model.split import split_energy
from qce_mpi.solvers.solver import StabilisationRule
from qce_mpi.spectral.operand import FIRST_DERIVATIVES, Derivative
from qce_mpi.terms.system import ScaledFormulas

T = TypeVar("T")


class Coefficients(NamedTuple, Generic[T]):
    bulk: T
    gradient: T
    quartic: T
    mobility: T
    decay: T
    diffusivity: T


# These weights were measured to be best. The gradient's curvature is a mean over the directions.
OF_MEAN = Coefficients(1.2, 1.0, 1.0, 1.0, 1.0, 1.0)
_OF_DEVIATION = Coefficients(0.2, 0.5, 0.5, 0.0, 0.0, 0.5)
_OF_MAXIMUM = Coefficients(0.75, 1.0, 0.75, 1.0, 0.75, 1.0)


class Stabilisation:
    """It fits one field's coefficients, in the problem's units."""

    def __init__(
        self,
        problem: Problem,
        formulas: ScaledFormulas,
        step: TimeStep,
        field: int,
        rule: StabilisationRule,
    ) -> None:
        self._step, self._rule = step, rule
        self._derivatives = _pointwise_coefficients(problem, formulas, field)
        self._linear = _linear_coefficients(problem, field)
        self._least = self._linear._replace(mobility=-math.inf)
        bulk = problem.fields[field].stiffness / problem.curvature_unit(field, field)
        k2 = (problem.grid.largest_wavenumber * problem.length_unit) ** 2
        self._sizes = Coefficients(bulk, bulk / k2, bulk / k2**2, 1.0, 1.0, 1.0)
        for node in self._derivatives if rule != "linear" else ():
            step.requests += [("mean", node), ("deviation" if rule == "mean" else "maximum", node)]

    def fit(self) -> Coefficients[float]:
        """The coefficients are quantised, and no lower than the paper's."""
        if self._rule == "linear":
            return self._linear
        return Coefficients(*map(self._fitted, range(len(self._derivatives))))

    def _fitted(self, index: int) -> float:
        statistics, node, size = self._step.statistics, self._derivatives[index], self._sizes[index]
        mean = statistics["mean", node]
        if self._rule == "mean":
            value = OF_MEAN[index] * mean + _OF_DEVIATION[index] * statistics["deviation", node]
        else:
            value = _OF_MAXIMUM[index] * max(mean, statistics["maximum", node])
        if not math.isfinite(value):
            return self._linear[index]
        return max(size * quantise(value / size, 6), self._least[index])


def _pointwise_coefficients(
    problem: Problem, formulas: ScaledFormulas, index: int
) -> Coefficients[Node]:
    field = problem.model.fields[index]

    def curvature(kind: Derivative) -> Node:
        return second_derivative(formulas.density, field.symbol(kind))

    potential, source = formulas.potentials.get(index, ZERO), formulas.sources.get(index, ZERO)
    gradient = combine((1 / problem.grid.ndim, curvature(kind)) for kind in FIRST_DERIVATIVES)
    laplacian = field.symbol(Derivative.LAPLACIAN)
    return Coefficients(
        bulk=curvature(Derivative.NONE) + derivative(potential, field.name),
        gradient=gradient - derivative(potential, laplacian),
        quartic=curvature(Derivative.LAPLACIAN),
        mobility=problem.mobilities[index, index],
        decay=ZERO - derivative(source, field.name),
        diffusivity=derivative(source, laplacian),
    )


def _linear_coefficients(problem: Problem, index: int) -> Coefficients[float]:
    """Return what the homogeneous reference state has beyond the quadratic part of the energy."""
    field, grid = problem.fields[index], problem.grid
    whole = field.scales.homogeneous
    quadratic = split_energy(problem.model, grid.periodic, grid.nyquist_axes).quadratics[index]
    gradient = max(a - b for a, b in zip(whole.gradient, quadratic.gradient, strict=True))
    return Coefficients(
        bulk=0.0,
        gradient=max(gradient, 0.0) / problem.curvature_unit(index, index, 1),
        quartic=max(whole.quartic - quadratic.quartic, 0.0)
        / problem.curvature_unit(index, index, 2),
        mobility=whole.mobility / field.mobility_unit,
        decay=0.0,
        diffusivity=0.0,
    )
