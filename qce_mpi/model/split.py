"""Divides an energy density between Fourier space and the grid points."""

import functools
from dataclasses import dataclass

from qce_mpi.algebra.gradient import derivative, second_derivative
from qce_mpi.algebra.graph import ZERO, Node, combine, evaluate, in_order, substitute, variable
from qce_mpi.algebra.polynomial import Monomial, Polynomial, as_node, expand

GRADIENT = ("ux", "uy", "uz")
FIELDS = ("u", *GRADIENT, "lap")
_FLAT = {variable(name): ZERO for name in FIELDS[1:]}


def field_names(ndim: int) -> tuple[str, ...]:
    return ("u", *GRADIENT[:ndim], "lap")


@functools.lru_cache(maxsize=256)
def flattened(density: Node) -> Node:
    """The density of a uniform field."""
    return substitute(density, _FLAT)


@dataclass(frozen=True)
class Split:
    """The energy is the integral of `pointwise`, plus half the sum over modes of L(k) |c|^2.

    L is the sum of gradient[a] k_a^2, of cross[a, b] k_a k_b, and quartic |k|^4.
    """

    gradient: tuple[float, ...]
    cross: dict[tuple[int, int], float]
    quartic: float
    pointwise: Node

    @property
    def operators(self) -> tuple[str, ...]:
        """The fields that have to be transformed to the points."""
        return tuple(n for n in FIELDS if n == "u" or n in self.pointwise.variables)


@functools.lru_cache(maxsize=16)
def split_energy(density: Node, periodic: tuple[bool, ...]) -> Split:
    """Terms in the derivatives that are quadratic with constant coefficients need no transform."""
    axes = {name: axis for axis, name in enumerate(GRADIENT[: len(periodic)])}
    quadratic, rest = _quadratic_terms(density)
    gradient, cross, quartic = [0.0] * len(periodic), {}, 0.0
    left_over: Polynomial = {}
    for monomial, coefficient in quadratic.items():
        slopes = [axes[name] for name in monomial if name in axes]
        if monomial == ("lap", "lap"):
            quartic = 2 * coefficient
        elif monomial == ("lap", "u"):
            gradient = [value - 2 * coefficient for value in gradient]
        elif len(slopes) == 2 and slopes[0] == slopes[1]:
            gradient[slopes[0]] += 2 * coefficient
        elif set(monomial) <= {"u"} or not all(periodic[axis] for axis in slopes):
            left_over[monomial] = coefficient
        elif len(slopes) == 2:
            cross[slopes[0], slopes[1]] = 2 * coefficient
        # What remains (ux, u*ux, lap*ux, lap) integrates to zero.
    return Split(tuple(gradient), cross, quartic, rest + as_node(left_over))


def _quadratic_terms(density: Node) -> tuple[Polynomial, Node]:
    """The terms in derivatives that multiply out to degree two, and all the others."""

    def suits(monomial: Monomial) -> bool:
        return len(monomial) <= 2 or set(monomial) == {"u"}

    expansions = {term: expand(term) for _, term in density.terms if term.variables - {"u"}}
    polynomial = [(c, term) for c, term in density.terms if expansions.get(term) is not None]
    one_by_one = [(c, t) for c, t in polynomial if all(map(suits, expansions[t] or ()))]
    for chosen in (polynomial, one_by_one):
        expanded = expand(combine(chosen))
        if expanded is not None and all(map(suits, expanded)):
            return expanded, density - combine(chosen)
    return {}, density


def flat_stiffness(density: Node, name: str, u: float) -> float:
    """The coefficient of name^2 / 2 about the uniform state u.

    A quotient by a function of the gradient is an orientation factor. It levels off at slopes
    above its regularisation, so it is held at its flat value, unless that leaves no stiffness.
    """
    held = {
        node: flattened(node)
        for node in in_order([density])
        if node.kind == "product"
        and any(n.kind == "reciprocal" and n.variables & set(GRADIENT) for n in node.arguments)
    }
    value = 0.0
    for form in (substitute(density, held), density):
        value = float(evaluate(flattened(second_derivative(form, name)), u=u))
        if value > 0:
            break
    return value


def flat_mixed_stiffness(density: Node, u: float) -> float:
    """The coefficient of u * lap about the uniform state u."""
    return float(evaluate(flattened(derivative(derivative(density, "u"), "lap")), u=u))
