"""model.log_floor: logarithms that go on past the edge of their domain."""

import functools
from typing import NamedTuple

from qce_mpi.algebra.graph import Node, call, combine, constant, in_order, substitute


class Floor(NamedTuple):
    height: float
    lowest_argument: Node  # of the energy's logarithms, at a point


def floor_of(density: Node, height: float) -> Floor | None:
    """None for a density without a logarithm."""
    arguments = [continued(node.arguments[0], height) for node in logarithms(density)]
    if not arguments:
        return None
    return Floor(height, functools.reduce(lambda a, b: call("min", a, b), arguments))


def continued(root: Node, height: float) -> Node:
    """Below the floor, each logarithm becomes its Taylor polynomial of degree two there.

    x log x then has a continuous second derivative that grows as x falls, so it stays convex and
    bounded below. It is written in ramps, whose divided differences are exact.
    """
    images: dict[Node, Node] = {}
    for node in logarithms(root):
        above = substitute(node.arguments[0], images) - constant(height)
        depth = call("ramp", combine([(-1 / height, above)]))
        logarithm = call("log", call("ramp", above) + constant(height))
        images[node] = combine([(1.0, logarithm), (-1.0, depth), (-0.5, depth * depth)])
    return substitute(root, images)


def continued_mobility(mobility: Node, floor: Floor) -> Node:
    """A mobility such as u (1 - u) turns negative past the edge, and is zero there instead.

    Above the floor, one that is negative stays so, and is still an error.
    """
    if mobility.is_constant:
        return mobility
    mobility = continued(mobility, floor.height)
    clearance = call("ramp", combine([(1 / floor.height, floor.lowest_argument)], -1.0))
    return call("max", mobility, combine([(-1.0, call("abs", mobility) * clearance)]))


def logarithms(root: Node) -> list[Node]:
    return [node for node in in_order([root]) if node.kind == "log"]
