"""This module derives discrete gradients, by one reverse sweep over an expression's graph.

A discrete gradient of f is a function g of the old and the new values that satisfies

    f(new) - f(old) = g . (new - old).

The sweep is reverse-mode differentiation, with an exact difference rule for each operation in the
place of its derivative, such as Δ(ab) = mean(b) Δa + mean(a) Δb.
"""

import functools
from collections import defaultdict
from collections.abc import Mapping, Sequence

from qce_mpi.algebra.derivatives import divided_differences, mean, partial_derivatives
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


def old_name(name: str) -> str:
    return f"{name}_old"


def discrete_gradient(root: Node, names: Sequence[str]) -> list[Node]:
    """Return expressions g, in old and new values, with root(new) - root(old) = g . (new - old).

    This is the implicit midpoint rule on the lifted system, with its auxiliaries eliminated: the
    rule keeps each quadratic constraint, so each operation has an exact difference rule.
    """
    return list(_discrete_gradient(root, tuple(names)))


@functools.lru_cache(maxsize=1024)
def _discrete_gradient(root: Node, names: tuple[str, ...]) -> list[Node]:
    return _sweep(root, names, rebuilt(root, _old_variables(names)))


def _old_variables(names: Sequence[str]) -> dict[Node, Node]:
    return {variable(name): variable(old_name(name)) for name in names}


@functools.lru_cache(maxsize=4096)
def derivative(root: Node, name: str) -> Node:
    """Return the derivative, which is the discrete gradient at equal old and new values."""
    return _sweep(root, [name], {node: node for node in in_order([root])})[0]


def second_derivative(root: Node, name: str) -> Node:
    return derivative(derivative(root, name), name)


def _sweep(root: Node, names: Sequence[str], old: Mapping[Node, Node]) -> list[Node]:
    """Apply the chain rule from the root down. `old` maps each node to its old value."""
    adjoints: dict[Node, list[tuple[float, Node]]] = defaultdict(list)
    adjoints[root].append((1.0, ONE))
    for node in reversed(in_order([root])):
        if node.kind == "variable" or node.variables.isdisjoint(names) or node not in adjoints:
            continue
        weight = combine(adjoints[node])
        if node.kind == "sum":
            for coefficient, argument in node.terms:
                adjoints[argument].append((coefficient, weight))
        elif node.kind == "where":
            for name, factor in zip(names, _choice_gradient(node, names, old), strict=True):
                adjoints[variable(name)].append((1.0, weight * factor))
        else:
            for argument, factor in zip(node.arguments, _factors(node, old), strict=True):
                adjoints[argument].append((1.0, weight * factor))
    return [combine(adjoints[variable(name)]) for name in names]


def _factors(node: Node, old: Mapping[Node, Node]) -> list[Node]:
    """Return, for each argument a of an operation y, the factor of Δa in Δy."""
    if node.kind == "product":
        return [mean(other, old[other]) for other in reversed(node.arguments)]
    before = old[node]
    if node.kind in ("reciprocal", "reciprocal_or_zero"):
        return [combine([(-1.0, node * before)])]
    if node.kind == "root":
        # As y^q = a, Δa is Δy times the divided difference of y^q. If both roots are 0, so is Δa.
        y = variable("y")
        quotient = discrete_gradient(chain_power(y, node.data), ["y"])[0]
        ends = {y: node, variable(old_name("y")): before}
        return [call("reciprocal_or_zero", substitute(quotient, ends))]
    if before is node:
        return partial_derivatives(node)
    return divided_differences(node, before, [old[argument] for argument in node.arguments])


def _choice_gradient(node: Node, names: Sequence[str], old: Mapping[Node, Node]) -> list[Node]:
    """Return the discrete gradient of a `where` node with respect to the variables.

    It bypasses the node's arguments, since a branch may be NaN where it is not chosen. If the step
    changes branch, the result is the mean of both ends' gradients, corrected along the normal of
    the surface between the branches.
    """
    decider, *branches = node.arguments
    if old[node] is node:
        return [call("where", decider, *(derivative(b, name) for b in branches)) for name in names]
    olds = _old_variables(names)
    derivatives = [derivative(node, name) for name in names]
    means = [mean(substitute(at_new, olds), at_new) for at_new in derivatives]
    explained = combine((1.0, g * (new - olds[new])) for g, new in zip(means, olds, strict=True))
    excess = (node - old[node] - explained) * call("resolved_reciprocal", decider - old[decider])
    gradients = (discrete_gradient(argument, names) for argument in node.arguments)
    result = []
    for middle, normal, positive, otherwise in zip(means, *gradients, strict=True):
        across = middle + excess * normal
        if_positive = call("where", old[decider], positive, across)
        if_not = call("where", old[decider], across, otherwise)
        result.append(call("where", decider, if_positive, if_not))
    return result
