"""This module continues logarithms past the edge of their domain, for model.log_floor.

Below the floor h, log x becomes log h - d - d^2/2, where d = (h - x) / h.
"""

import functools
from typing import NamedTuple

from qce_mpi.algebra.graph import Node, call, combine, constant, in_order, substitute


class Floor(NamedTuple):
    height: float
    lowest_argument: Node  # This is the least argument of the energy's logarithms at a point.


def floor_of(density: Node, height: float) -> Floor | None:
    """Return the floor of a density, or None if the density has no logarithm."""
    arguments = [continued(node.arguments[0], height) for node in logarithms(density)]
    if not arguments:
        return None
    return Floor(height, functools.reduce(lambda a, b: call("min", a, b), arguments))


def continued(root: Node, height: float) -> Node:
    """Replace each logarithm, below the floor, by its Taylor polynomial of degree two there.

    x log x then has a continuous second derivative that grows as x falls, so it stays convex and
    bounded below. The result is written in ramps, whose divided differences are exact.
    """
    replacements: dict[Node, Node] = {}
    for node in logarithms(root):
        above = substitute(node.arguments[0], replacements) - constant(height)
        depth = call("ramp", combine([(-1 / height, above)]))
        logarithm = call("log", call("ramp", above) + constant(height))
        replacements[node] = combine([(1.0, logarithm), (-1.0, depth), (-0.5, depth * depth)])
    return substitute(root, replacements)


def continued_mobility(mobility: Node, floor: Floor) -> Node:
    """Return a mobility that is zero where one such as u (1 - u) turns negative past the edge.

    A mobility that is negative above the floor stays negative, and is still an error.
    """
    if mobility.is_constant:
        return mobility
    mobility = continued(mobility, floor.height)
    clearance = call("ramp", combine([(1 / floor.height, floor.lowest_argument)], -1.0))
    return call("max", mobility, combine([(-1.0, call("abs", mobility) * clearance)]))


def logarithms(root: Node) -> list[Node]:
    return [node for node in in_order([root]) if node.kind == "log"]
