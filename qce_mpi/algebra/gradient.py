"""The discrete gradient of an expression, by one reverse sweep over its links."""

import functools
from collections import defaultdict
from collections.abc import Mapping, Sequence

from qce_mpi.algebra.graph import (
    ONE,
    ZERO,
    Node,
    call,
    chain_power,
    combine,
    in_order,
    rebuilt,
    substitute,
    variable,
)


def old_name(name: str) -> str:
    return f"{name}_old"


def discrete_gradient(root: Node, names: Sequence[str]) -> list[Node]:
    """Expressions g in the old and new values with root(new) - root(old) = g . (new - old).

    This is the implicit midpoint rule on the lifted system, with its auxiliaries eliminated: the
    rule keeps each quadratic constraint, so each link has an exact difference rule.
    """
    olds = {variable(name): variable(old_name(name)) for name in names}
    return _sweep(root, names, rebuilt(root, olds))


@functools.lru_cache(maxsize=256)
def derivative(root: Node, name: str) -> Node:
    """The true derivative, which the discrete gradient becomes when old and new values meet."""
    return _sweep(root, [name], {node: node for node in in_order([root])})[0]


def second_derivative(root: Node, name: str) -> Node:
    return derivative(derivative(root, name), name)


def _sweep(root: Node, names: Sequence[str], old: Mapping[Node, Node]) -> list[Node]:
    shares: dict[Node, list[tuple[float, Node]]] = defaultdict(list)
    shares[root].append((1.0, ONE))
    for node in reversed(in_order([root])):
        if node.kind == "variable" or node.variables.isdisjoint(names):
            continue
        weight = combine(shares[node])
        if node.kind == "sum":
            for coefficient, argument in node.terms:
                shares[argument].append((coefficient, weight))
        else:
            for argument, slope in zip(node.arguments, _slopes(node, old), strict=True):
                shares[argument].append((1.0, weight * slope))
    return [combine(shares[variable(name)]) for name in names]


def _slopes(node: Node, old: Mapping[Node, Node]) -> list[Node]:
    """For each argument a of a link y, the factor of Δa in Δy."""
    if node.kind == "product":
        return [combine([(0.5, other), (0.5, old[other])]) for other in reversed(node.arguments)]
    argument, before = node.arguments[0], old[node]
    if node.kind in ("reciprocal", "reciprocal_or_zero"):
        return [combine([(-1.0, node * before)])]
    if node.kind == "root":
        # y^q = a, so Δa is Δy times the slope of that chain. Where both roots are zero, so is Δa.
        y = variable("y")
        slope = discrete_gradient(chain_power(y, node.data), ["y"])[0]
        ends = {y: node, variable(old_name("y")): before}
        return [call("reciprocal_or_zero", substitute(slope, ends))]
    if before is node:
        true_slopes = {
            "log": call("reciprocal", argument),
            "exp": node,
            "ramp": call("step", argument),
            "step": ZERO,
        }
        return [true_slopes[node.kind]]
    return [call(f"{node.kind}_slope", old[argument], argument)]
