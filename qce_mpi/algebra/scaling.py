"""Moves the size of an expression out of its intermediate results.

In SI units a sub-expression may be 1e60 or 1e-60, which single precision cannot hold, although
the whole is of order one in the problem's own units.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from qce_mpi.algebra.graph import ONE, Node, call, combine, in_order

_HARMLESS_EXPONENT, _LARGEST_EXPONENT = 5.0, 100.0


class _Sized(NamedTuple):
    """The value is size * core. The size is positive, and the core's coefficients are modest."""

    size: float
    core: Node


def in_units(root: Node, variables: Mapping[Node, Node], unit: float) -> Node:
    """root / unit, after replacing each variable by a linear expression in variables of order one.

    Sums are formed in double precision first, so u - 1000 loses nothing when u is 1000 + v.
    """
    images: dict[Node, Node] = {}  # each is linear in cores
    for node in in_order([root]):
        arguments = [images[argument] for argument in node.arguments]
        if node.kind == "variable":
            images[node] = variables[node]
        elif node.kind == "sum":
            images[node] = combine(zip(node.data[1], arguments, strict=True), node.offset)
        else:
            images[node] = _link(node, arguments)
    return combine([(1 / unit, images[root])])


def typical_size(root: Node, variables: Mapping[Node, Node]) -> float:
    """Of its changes, as those variables of order one change."""
    return _size(combine(in_units(root, variables, 1.0).terms))


def _link(node: Node, arguments: list[Node]) -> Node:
    parts = [_sized(argument) for argument in arguments]
    size, core = parts[0]
    if node.kind == "product":
        return combine([(size * parts[1].size, core * parts[1].core)])
    if node.kind == "reciprocal":
        return combine([(1 / size, call("reciprocal", core))])
    if node.kind == "root":
        return combine([(size ** (1 / node.data), call("root", core, data=node.data))])
    if node.kind == "log":
        return combine([(1.0, call("log", core))], math.log(size))
    if node.kind == "exp" and abs(arguments[0].offset) > _HARMLESS_EXPONENT:
        shift = min(max(arguments[0].offset, -_LARGEST_EXPONENT), _LARGEST_EXPONENT)
        return combine(
            [(math.exp(shift), call("exp", combine([(1.0, arguments[0]), (-shift, ONE)])))]
        )
    if node.kind in ("ramp", "abs", "min", "max"):
        size = _size(*arguments)
        return combine([(size, call(node.kind, *(combine([(1 / size, a)]) for a in arguments)))])
    if node.kind == "atan2":
        return call("atan2", *(combine([(1 / _size(*arguments), a)]) for a in arguments))
    if node.kind == "where":
        size = _size(*arguments[1:])
        branches = (combine([(1 / size, branch)]) for branch in arguments[1:])
        return combine([(size, call("where", core, *branches))])
    return call(node.kind, *arguments, data=node.data)


def _sized(node: Node) -> _Sized:
    size = _size(node)
    return _Sized(size, combine([(1 / size, node)]))


def _size(*nodes: Node) -> float:
    """A power of two, so that dividing by it is exact."""
    numbers = [n for node in nodes for n in (node.offset, *(c for c, _ in node.terms))]
    largest = max(map(abs, numbers))
    if not 1e-300 < largest < 1e300 or 1 / 4 <= largest <= 4:
        return 1.0
    return 2.0 ** round(math.log2(largest))
