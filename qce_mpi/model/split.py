"""Divides an energy density between Fourier space and the grid points."""

import functools
from dataclasses import dataclass

from qce_mpi.algebra.graph import Node, combine
from qce_mpi.algebra.polynomial import Monomial, Polynomial, as_node, expand
from qce_mpi.model.model import Model
from qce_mpi.spectral.operand import SLOPES, Derivative, Operand, Operands


@dataclass
class Quadratic:
    """L(k): the sum of gradient[a] k_a^2, of cross[a, b] k_a k_b, and quartic |k|^4."""

    gradient: list[float]
    cross: dict[tuple[int, int], float]
    quartic: float = 0.0


@dataclass(frozen=True)
class Split:
    """The energy is the integral of `pointwise`, plus half the sum over modes of L(k) |c|^2."""

    quadratics: tuple[Quadratic, ...]  # one for each field
    pointwise: Node
    operands: Operands  # what `pointwise` needs at the points; the fields' values come first
    flux_operands: Operands  # the slopes of mu, for each field whose mobility varies

    @property
    def trips(self) -> list[int]:
        """The number of operands in each round trip to the points that an iteration makes."""
        return [len(operands) for operands in (self.operands, self.flux_operands) if operands]


@functools.lru_cache(maxsize=16)
def split_energy(model: Model, periodic: tuple[bool, ...]) -> Split:
    """A field's terms in its derivatives that are quadratic, with constant coefficients, need no
    transform."""
    terms, rest = _quadratic_terms(model)
    quadratics = tuple(Quadratic([0.0] * model.ndim, {}) for _ in model.fields)
    left_over: Polynomial = {}
    for monomial, coefficient in terms.items():
        factors = [model.operands[symbol] for symbol in monomial]
        kinds = sorted((factor.derivative for factor in factors), key=lambda kind: kind.order)
        slopes = sorted(kind.axis for kind in kinds if kind.axis is not None)
        if len({factor.field for factor in factors}) != 1 or kinds[-1] is Derivative.NONE:
            left_over[monomial] = coefficient
            continue
        own = quadratics[factors[0].field]
        if kinds == [Derivative.LAPLACIAN] * 2:
            own.quartic = 2 * coefficient
        elif kinds == [Derivative.NONE, Derivative.LAPLACIAN]:
            own.gradient = [value - 2 * coefficient for value in own.gradient]
        elif len(slopes) == 2 and slopes[0] == slopes[1]:
            own.gradient[slopes[0]] += 2 * coefficient
        elif not all(periodic[axis] for axis in slopes):
            left_over[monomial] = coefficient
        elif len(slopes) == 2:
            own.cross[slopes[0], slopes[1]] = 2 * coefficient
        # What remains (ux, u*ux, lap*ux, lap) integrates to zero.
    pointwise = rest + as_node(left_over)
    return Split(
        quadratics,
        pointwise,
        operands=tuple(
            operand
            for symbol, operand in model.operands.items()
            if operand.derivative is Derivative.NONE or symbol in pointwise.variables
        ),
        flux_operands=tuple(
            Operand(index, slope)
            for index, field in enumerate(model.fields)
            if not field.mobility.is_constant
            for slope in SLOPES[: model.ndim]
        ),
    )


def _quadratic_terms(model: Model) -> tuple[Polynomial, Node]:
    """The terms in derivatives that multiply out to degree two, and all the others."""
    density, values = model.density, {field.name for field in model.fields}

    def suits(monomial: Monomial) -> bool:
        return len(monomial) <= 2 or set(monomial) <= values

    expansions = {term: expand(term) for _, term in density.terms if term.variables - values}
    polynomial = [(c, term) for c, term in density.terms if expansions.get(term) is not None]
    one_by_one = [(c, t) for c, t in polynomial if all(map(suits, expansions[t] or ()))]
    for chosen in (polynomial, one_by_one):
        expanded = expand(combine(chosen))
        if expanded is not None and all(map(suits, expanded)):
            return expanded, density - combine(chosen)
    return {}, density
