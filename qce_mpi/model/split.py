"""Divides an energy density between Fourier space and the grid points."""

import functools
from dataclasses import dataclass

from qce_mpi.algebra.graph import ZERO, Node, combine
from qce_mpi.algebra.polynomial import Monomial, Polynomial, as_node, expand
from qce_mpi.model.fields import AXES, GIVEN
from qce_mpi.model.mobility import linked_groups
from qce_mpi.model.model import Model
from qce_mpi.model.nyquist import nyquist_energy
from qce_mpi.spectral.operand import FIRST_DERIVATIVES, Derivative, Operand, Operands


@dataclass
class Quadratic:
    """L(k): the sum of gradient[a] k_a^2, of cross[a, b] k_a k_b, and quartic |k|^4."""

    gradient: list[float]
    cross: dict[tuple[int, int], float]
    quartic: float = 0.0

    def add(self, kinds: list[Derivative], coefficient: float, periodic: tuple[bool, ...]) -> bool:
        """A product of two operands, if it is diagonal in the modes."""
        slopes = sorted(kind.axis for kind in kinds if kind.axis is not None)
        if kinds == [Derivative.LAPLACIAN] * 2:
            self.quartic += coefficient
        elif kinds == [Derivative.NONE, Derivative.LAPLACIAN]:
            self.gradient = [value - coefficient for value in self.gradient]
        elif len(slopes) == 2 and slopes[0] == slopes[1]:
            self.gradient[slopes[0]] += coefficient
        elif len(slopes) == 2 and all(periodic[axis] for axis in slopes):
            self.cross[slopes[0], slopes[1]] = coefficient
        else:
            return False
        return True


@dataclass(frozen=True)
class Split:
    """The energy is the integral of `pointwise`, plus half the sum over modes of c* L(k) c."""

    quadratics: tuple[Quadratic, ...]  # one for each field
    couplings: dict[tuple[int, int], Quadratic]  # the entries of L above its diagonal
    pointwise: Node
    nyquist_stiffness: dict[tuple[int, int], float]  # that `pointwise` adds to L, by field and axis
    operands: Operands  # what `pointwise` needs at the points; the fields' values come first
    flux_operands: Operands  # mu or its slopes, for each source and each mobility that varies
    noise_operands: Operands  # what a step's noise is made of
    carried: tuple[int, ...]  # the long-range terms that are not linear, by place
    axes: tuple[int, ...]  # whose coordinates are needed at the points
    long_range_terms: int

    @property
    def trips(self) -> list[int]:
        """The number of operands in each round trip to the points that an iteration makes."""
        return [len(each) for each in (self.operands, self.carried, self.flux_operands) if each]


@functools.lru_cache(maxsize=16)
def split_energy(
    model: Model, periodic: tuple[bool, ...], nyquist_axes: tuple[int, ...] = ()
) -> Split:
    """Terms in the derivatives that are quadratic, with constant coefficients, need no
    transform."""
    terms, rest = _quadratic_terms(model)
    quadratics = tuple(Quadratic([0.0] * model.ndim, {}) for _ in model.fields)
    couplings: dict[tuple[int, int], Quadratic] = {}
    left_over: Polynomial = {}
    for monomial, coefficient in terms.items():
        factors = [model.operands[symbol] for symbol in monomial if symbol not in GIVEN]
        fields = sorted({factor.field for factor in factors})
        kinds = sorted((factor.derivative for factor in factors), key=lambda kind: kind.order)
        if all(kind is Derivative.NONE for kind in kinds):
            is_taken = False
        elif len(fields) == 1:
            # Across periodic axes, any other term (ux, u*ux, lap*ux, lap) integrates to zero.
            is_taken = quadratics[fields[0]].add(kinds, 2 * coefficient, periodic)
            is_taken |= all(periodic[kind.axis] for kind in kinds if kind.axis is not None)
        else:
            pair = fields[0], fields[1]
            entry = couplings.get(pair) or Quadratic([0.0] * model.ndim, {})
            if is_taken := entry.add(kinds, coefficient, (False,) * model.ndim):
                couplings[pair] = entry
        if not is_taken:
            left_over[monomial] = coefficient
    pointwise = rest + as_node(left_over)
    operands = [
        operand
        for symbol, operand in model.operands.items()
        if operand.derivative is Derivative.NONE or symbol in pointwise.variables
    ]
    nyquist = nyquist_energy(model, pointwise, nyquist_axes, [own.gradient for own in quadratics])
    return Split(
        quadratics,
        couplings,
        pointwise + nyquist.density,
        nyquist_stiffness=nyquist.constants,
        operands=(*operands, *nyquist.operands),
        flux_operands=_flux_operands(model),
        noise_operands=_noise_operands(model) if model.temperature else (),
        carried=tuple(place for place, term in enumerate(model.long_range) if not term.is_linear),
        axes=tuple(AXES.index(name) for name in model.given if name in AXES),
        long_range_terms=len(model.long_range),
    )


def _varying(model: Model) -> set[int]:
    return {row for (row, _), entry in model.mobilities.items() if not entry.is_constant}


def _flux_operands(model: Model) -> Operands:
    operands = []
    for index, field in enumerate(model.fields):
        varies = index in _varying(model)
        if field.source is not ZERO or (varies and not field.is_conserved):
            operands.append(Operand(index))
        if varies and field.is_conserved:
            operands += [Operand(index, slope) for slope in FIRST_DERIVATIVES[: model.ndim]]
    return tuple(operands)


def _noise_operands(model: Model) -> Operands:
    """One number at each point, and a flux too where the mobilities of conserved fields vary."""
    operands = [Operand(index) for index in range(len(model.fields))]
    for group in linked_groups(len(model.fields), model.mobilities):
        if model.fields[group[0]].is_conserved and _varying(model) & set(group):
            operands += [
                Operand(index, slope)
                for index in group
                for slope in FIRST_DERIVATIVES[: model.ndim]
            ]
    return tuple(operands)


def _quadratic_terms(model: Model) -> tuple[Polynomial, Node]:
    """The terms in derivatives that multiply out to degree two, and all the others."""
    density, values = model.density, {field.name for field in model.fields}

    def suits(monomial: Monomial) -> bool:
        return set(monomial) <= values | GIVEN or (
            len(monomial) <= 2 and GIVEN.isdisjoint(monomial)
        )

    expansions = {
        term: expand(term, most_terms=200 * len(values))
        for _, term in density.terms
        if term.variables - values - GIVEN
    }
    polynomial = [(c, term) for c, term in density.terms if expansions.get(term) is not None]
    one_by_one = [(c, t) for c, t in polynomial if all(map(suits, expansions[t] or ()))]
    for chosen in (polynomial, one_by_one):
        expanded = expand(combine(chosen), most_terms=200 * len(values))
        if expanded is not None and all(map(suits, expanded)):
            return expanded, density - combine(chosen)
    return {}, density
