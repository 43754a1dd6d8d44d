"""The discrete gradient of an expression, by one reverse sweep over its links."""

import functools
from collections import defaultdict
from collections.abc import Mapping, Sequence

from qce_mpi.algebra.graph import (
    ONE,
    Node,
    call,
    chain_power,
    combine,
    in_order,
    rebuilt,
    substitute,
    variable,
)
from qce_mpi.algebra.slopes import divided_differences, mean, true_slopes


def old_name(name: str) -> str:
    return f"{name}_old"


def discrete_gradient(root: Node, names: Sequence[str]) -> list[Node]:
    """Expressions g in the old and new values with root(new) - root(old) = g . (new - old).

    This is the implicit midpoint rule on the lifted system, with its auxiliaries eliminated: the
    rule keeps each quadratic constraint, so each link has an exact difference rule.
    """
    return list(_discrete_gradient(root, tuple(names)))


@functools.lru_cache(maxsize=1024)
def _discrete_gradient(root: Node, names: tuple[str, ...]) -> list[Node]:
    return _sweep(root, names, rebuilt(root, _olds(names)))


def _olds(names: Sequence[str]) -> dict[Node, Node]:
    return {variable(name): variable(old_name(name)) for name in names}


@functools.lru_cache(maxsize=4096)
def derivative(root: Node, name: str) -> Node:
    """The true derivative, which the discrete gradient becomes when old and new values meet."""
    return _sweep(root, [name], {node: node for node in in_order([root])})[0]


def second_derivative(root: Node, name: str) -> Node:
    return derivative(derivative(root, name), name)


def _sweep(root: Node, names: Sequence[str], old: Mapping[Node, Node]) -> list[Node]:
    shares: dict[Node, list[tuple[float, Node]]] = defaultdict(list)
    shares[root].append((1.0, ONE))
    for node in reversed(in_order([root])):
        if node.kind == "variable" or node.variables.isdisjoint(names) or node not in shares:
            continue
        weight = combine(shares[node])
        if node.kind == "sum":
            for coefficient, argument in node.terms:
                shares[argument].append((coefficient, weight))
        elif node.kind == "where":
            for name, slope in zip(names, _choice_gradient(node, names, old), strict=True):
                shares[variable(name)].append((1.0, weight * slope))
        else:
            for argument, slope in zip(node.arguments, _slopes(node, old), strict=True):
                shares[argument].append((1.0, weight * slope))
    return [combine(shares[variable(name)]) for name in names]


def _slopes(node: Node, old: Mapping[Node, Node]) -> list[Node]:
    """For each argument a of a link y, the factor of Δa in Δy."""
    if node.kind == "product":
        return [mean(other, old[other]) for other in reversed(node.arguments)]
    before = old[node]
    if node.kind in ("reciprocal", "reciprocal_or_zero"):
        return [combine([(-1.0, node * before)])]
    if node.kind == "root":
        # y^q = a, so Δa is Δy times the slope of that chain. Where both roots are zero, so is Δa.
        y = variable("y")
        slope = discrete_gradient(chain_power(y, node.data), ["y"])[0]
        ends = {y: node, variable(old_name("y")): before}
        return [call("reciprocal_or_zero", substitute(slope, ends))]
    if before is node:
        return true_slopes(node)
    return divided_differences(node, before, [old[argument] for argument in node.arguments])


def _choice_gradient(node: Node, names: Sequence[str], old: Mapping[Node, Node]) -> list[Node]:
    """By the variables, since a branch may be NaN where it is not chosen.

    Across the seam it is the mean of both ends' gradients, corrected along the seam's normal.
    """
    decider, *branches = node.arguments
    if old[node] is node:
        return [call("where", decider, *(derivative(b, name) for b in branches)) for name in names]
    olds, slopes = _olds(names), [derivative(node, name) for name in names]
    means = [mean(substitute(slope, olds), slope) for slope in slopes]
    explained = combine((1.0, g * (new - olds[new])) for g, new in zip(means, olds, strict=True))
    push = (node - old[node] - explained) * call("resolved_reciprocal", decider - old[decider])
    gradients = (discrete_gradient(argument, names) for argument in node.arguments)
    result = []
    for middle, normal, positive, otherwise in zip(means, *gradients, strict=True):
        across = middle + push * normal
        if_positive = call("where", old[decider], positive, across)
        if_not = call("where", old[decider], across, otherwise)
        result.append(call("where", decider, if_positive, if_not))
    return result
