"""This module defines the functions and comparisons of formulas. True is 1, and false is 0."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from qce_mpi.algebra.graph import ONE, ZERO, Node, call, combine, constant


class Function(NamedTuple):
    apply: Callable[..., Node]
    arguments: tuple[str, ...] = ("a",)  # the names that error messages show


def choose(condition: Node, if_true: Node, if_false: Node) -> Node:
    """Return the graph of if(condition, if_true, if_false).

    It is built from `where` nodes, which each choose by the sign of one expression, because only
    such a choice has an exact difference rule.
    """

    @functools.cache
    def branch_on(node: Node) -> Node:
        if node.is_constant:
            return if_true if node.offset else if_false
        if node.kind == "where":
            decider, positive, otherwise = node.arguments
            return call("where", decider, branch_on(positive), branch_on(otherwise))
        return call("where", call("abs", node), if_true, if_false)

    return branch_on(condition)


def _logarithm(base: float) -> Function:
    def apply(a: Node) -> Node:
        if a.is_constant and a.offset > 0:  # This is exact at powers of the base.
            return constant(math.log10(a.offset) if base == 10 else math.log2(a.offset))
        return combine([(1 / math.log(base), call("log", a))])

    return Function(apply)


def _sign(a: Node) -> Node:
    return call("where", a, ONE, call("where", ZERO - a, constant(-1.0), ZERO))


_UNARY_FUNCTIONS = ("log", "exp", "abs", "sin", "cos", "tan", "atan", "sinh", "cosh", "tanh")
BUILTINS: dict[str, Function] = {
    "sqrt": Function(lambda a: call("root", a, data=2)),
    "cbrt": Function(lambda a: call("root", a, data=3)),
    "ln": Function(functools.partial(call, "log")),
    "log10": _logarithm(10),
    "log2": _logarithm(2),
    **{name: Function(functools.partial(call, name)) for name in _UNARY_FUNCTIONS},
    **{name: Function(functools.partial(call, name), ("a", "b")) for name in ("min", "max")},
    "atan2": Function(functools.partial(call, "atan2"), ("y", "x")),
    "sign": Function(_sign),
    "if": Function(choose, ("a > b", "then", "otherwise")),
}

COMPARISONS: dict[str, Callable[[Node, Node], Node]] = {
    ">": lambda a, b: call("where", a - b, ONE, ZERO),
    "<": lambda a, b: call("where", b - a, ONE, ZERO),
    ">=": lambda a, b: call("where", b - a, ZERO, ONE),
    "<=": lambda a, b: call("where", a - b, ZERO, ONE),
    "==": lambda a, b: call("where", call("abs", a - b), ZERO, ONE),
    "!=": lambda a, b: call("where", call("abs", a - b), ONE, ZERO),
}


def both(a: Node, b: Node) -> Node:
    return choose(a, choose(b, ONE, ZERO), ZERO)


def either(a: Node, b: Node) -> Node:
    return choose(a, ONE, choose(b, ONE, ZERO))
