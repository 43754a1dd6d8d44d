"""The two-stage Gauss method on the lifted system, with its auxiliaries eliminated.

A link's rise at a stage is the step times its rate there. It follows from the link's differentiated
constraint, and the method keeps a quadratic constraint, so the link is right again after the step.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from qce_mpi.algebra.gradient import derivative, discrete_gradient, old_name
from qce_mpi.algebra.graph import (
    ONE,
    ZERO,
    Node,
    call,
    combine,
    constant,
    in_order,
    rebuilt,
    substitute,
    variable,
)

KINKS = ("abs", "min", "max", "where", "ramp", "atan2")  # across which no method has order 4


class Tableau(NamedTuple):
    matrix: tuple[tuple[float, ...], ...]
    weights: tuple[float, ...]
    damping: float  # the size of the matrix's eigenvalues

    @property
    def stages(self) -> int:
        return len(self.weights)

    @property
    def nodes(self) -> list[float]:
        return [sum(row) for row in self.matrix]


_SPREAD = math.sqrt(3) / 6
MIDPOINT = Tableau(((0.5,),), (1.0,), damping=0.5)
GAUSS = Tableau(((0.25, 0.25 - _SPREAD), (0.25 + _SPREAD, 0.25)), (0.5, 0.5), damping=_SPREAD)
TABLEAUS = {2: MIDPOINT, 4: GAUSS}  # by order


def rise_name(name: str, stage: int) -> str:
    return f"rise({name}, {stage})"


class _Course(NamedTuple):
    """Of one node through a step."""

    old: Node
    rises: list[Node]

    def at(self, stage: int) -> Node:
        return combine([(1.0, self.old), *zip(GAUSS.matrix[stage], self.rises, strict=True)])

    @property
    def change(self) -> Node:
        return _weighted(self.rises)


def _weighted(by_stage: Sequence[Node]) -> Node:
    return combine(zip(GAUSS.weights, by_stage, strict=True))


def stage_gradients(root: Node, names: Sequence[str]) -> list[list[Node]]:
    """For each stage, expressions g in the old values and the rises. The weighted sum over the
    stages of g . rise is the exact change of `root`."""
    old = rebuilt(root, {variable(name): variable(old_name(name)) for name in names})
    courses: dict[Node, _Course] = {}
    slopes: dict[Node, list[list[Node]]] = {}  # of a link, by stage and by argument
    for node in in_order([root]):
        arguments = [courses[argument] for argument in node.arguments]
        if node.variables.isdisjoint(names):
            rises = [ZERO, ZERO]
        elif node.kind == "variable":
            rises = [variable(rise_name(node.data, stage)) for stage in range(2)]
        else:
            slopes[node] = _slopes(node, old[node], arguments)
            rises = [
                combine(
                    (1.0, slope * a.rises[stage]) for slope, a in zip(own, arguments, strict=True)
                )
                for stage, own in enumerate(slopes[node])
            ]
        courses[node] = _Course(old[node], rises)
    return [_swept(root, names, {n: own[stage] for n, own in slopes.items()}) for stage in range(2)]


def _swept(root: Node, names: Sequence[str], slopes: dict[Node, list[Node]]) -> list[Node]:
    shares: dict[Node, list[tuple[float, Node]]] = defaultdict(list)
    shares[root].append((1.0, ONE))
    for node in reversed(slopes):
        weight = combine(shares[node])
        for argument, slope in zip(node.arguments, slopes[node], strict=True):
            shares[argument].append((1.0, weight * slope))
    return [combine(shares[variable(name)]) for name in names]


def _slopes(node: Node, old: Node, arguments: list[_Course]) -> list[list[Node]]:
    if node.kind == "sum":
        return [[constant(coefficient) for coefficient, _ in node.terms]] * 2
    if node.kind == "product":
        return [[other.at(stage) for other in reversed(arguments)] for stage in range(2)]
    (argument,) = arguments
    found = (
        _of_reciprocal(old, argument) if node.kind == "reciprocal" else _corrected(node, argument)
    )
    return [[slope] for slope in found]


def _of_reciprocal(old: Node, a: _Course) -> list[Node]:
    """y a = 1 gives y' = -(y / a) a', and the stages' two values of y / a solve a linear system."""
    (p, q), (r, s) = (
        [combine([(GAUSS.matrix[i][j], a.rises[j]), (float(i == j), a.at(i))]) for j in range(2)]
        for i in range(2)
    )
    factor = old * call("reciprocal", p * s - q * r)
    return [factor * (q - s), factor * (r - p)]


def _corrected(node: Node, a: _Course) -> list[Node]:
    """Of a root, whose constraint would need a solve at each point, or of a function that has none.

    The true slopes miss its change by the fifth power of the step. The least correction mends that.
    """
    x = variable("x")
    link = call(node.kind, x, data=node.data)
    true = [substitute(derivative(link, "x"), {x: a.at(stage)}) for stage in range(2)]
    ends = {x: a.old + a.change, variable(old_name("x")): a.old}
    miss = substitute(discrete_gradient(link, ["x"])[0], ends) * a.change
    miss -= _weighted([slope * rise for slope, rise in zip(true, a.rises, strict=True)])
    size = _weighted([rise * rise for rise in a.rises])
    pairs = zip(true, a.rises, strict=True)
    return [slope + call("quotient_or", miss * rise, size, ZERO) for slope, rise in pairs]
