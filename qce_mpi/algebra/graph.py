"""This module represents expressions as graphs in which equal subexpressions are one node.

Sums are linear combinations, kept flat. Apart from sums and variables, every node is one operation
of the lift: a product of two nodes, a reciprocal, a root, or another function of
`algebra.functions`. Of these, where(d, a, b) is a if d is positive, and otherwise b.
"""

import math
import weakref
import zlib
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from qce_mpi.algebra.functions import FUNCTIONS

_interned: "weakref.WeakValueDictionary[tuple[Any, ...], Node]" = weakref.WeakValueDictionary()


class Node:
    """A node is a variable, a sum or an operation on other nodes.

    Only this module's functions make nodes, so that `is` tests equality. `data` is a variable's
    name, a sum's constant and coefficients, a root's degree or a spline. `order` sorts operands
    alike in every process, and by form before value, so that a kernel's source rarely changes with
    its constants.
    """

    def __init__(self, kind: str, arguments: tuple["Node", ...], data: Any) -> None:
        self.kind, self.arguments, self.data = kind, arguments, data
        names = frozenset([data] if kind == "variable" else [])
        self.variables: frozenset[str] = names.union(*(node.variables for node in arguments))
        form = repr((kind, None if kind == "sum" else data, [n.order[0] for n in arguments]))
        value = repr((data, [node.order[1] for node in arguments]))
        self.order: tuple[int, int] = zlib.crc32(form.encode()), zlib.crc32(value.encode())

    @property
    def is_constant(self) -> bool:
        return self.kind == "sum" and not self.arguments

    @property
    def offset(self) -> float:
        """Return the constant term."""
        return float(self.data[0]) if self.kind == "sum" else 0.0

    @property
    def terms(self) -> list[tuple[float, "Node"]]:
        """Return the terms other than the constant, as coefficients and nodes that are not sums."""
        if self.kind != "sum":
            return [(1.0, self)]
        return list(zip(self.data[1], self.arguments, strict=True))

    def __add__(self, other: "Node") -> "Node":
        return combine([(1.0, self), (1.0, other)])

    def __sub__(self, other: "Node") -> "Node":
        return combine([(1.0, self), (-1.0, other)])

    def __mul__(self, other: "Node") -> "Node":
        (left_scale, left), (right_scale, right) = _factor(self), _factor(other)
        factors = sorted((n for n in (left, right) if n is not ONE), key=lambda n: n.order)
        core = _node("product", tuple(factors)) if len(factors) == 2 else (*factors, ONE)[0]
        return combine([(left_scale * right_scale, core)])


def _node(kind: str, arguments: tuple[Node, ...], data: Any = None) -> Node:
    key = (kind, tuple(map(id, arguments)), data)
    node = _interned.get(key)
    if node is None:
        node = _interned[key] = Node(kind, arguments, data)
    return node


def variable(name: str) -> Node:
    return _node("variable", (), name)


def constant(value: float) -> Node:
    return _node("sum", (), (float(value) + 0.0, ()))


ZERO, ONE = constant(0.0), constant(1.0)


def combine(terms: Iterable[tuple[float, Node]], offset: float = 0.0) -> Node:
    """Return offset + sum(coefficient * node), with like terms merged."""
    merged: dict[Node, float] = {}
    for scale, node in terms:
        offset += scale * node.offset
        for coefficient, term in node.terms:
            merged[term] = merged.get(term, 0.0) + scale * coefficient
    kept = sorted((node for node in merged if merged[node] != 0), key=lambda node: node.order)
    if offset == 0 and len(kept) == 1 and merged[kept[0]] == 1:
        return kept[0]
    return _node("sum", tuple(kept), (offset + 0.0, tuple(merged[node] for node in kept)))


def _factor(node: Node) -> tuple[float, Node]:
    """Split a node into a number and the node that it multiplies."""
    if node.is_constant:
        return node.offset, ONE
    terms = node.terms
    return terms[0] if len(terms) == 1 and node.offset == 0 else (1.0, node)


def call(function: str, *arguments: Node, data: Any = None) -> Node:
    """Return the node of a function of `algebra.functions`, evaluated now if it is constant."""
    if function == "where":
        decider, positive, otherwise = arguments
        if positive is otherwise or (decider.is_constant and not math.isnan(decider.offset)):
            return positive if decider.offset > 0 else otherwise
    if all(node.is_constant for node in arguments):
        extra = () if data is None else (data,)
        with np.errstate(all="ignore"):
            values = (np.float64(node.offset) for node in arguments)
            return constant(FUNCTIONS[function](*values, *extra))
    return _node(function, arguments, data)


def power(base: Node, exponent: Fraction | int) -> Node:
    """Return base^exponent, by a root and repeated squaring (Algorithm 1 of the QCE paper)."""
    exponent = Fraction(exponent)
    if exponent < 0:
        return call("reciprocal", power(base, -exponent))
    if exponent.denominator > 1:
        return chain_power(call("root", base, data=exponent.denominator), exponent.numerator)
    if base.kind == "root" and exponent % base.data == 0:
        return power(base.arguments[0], exponent / base.data)
    return chain_power(base, exponent.numerator)


def chain_power(base: Node, exponent: int) -> Node:
    result = ONE
    while exponent:
        if exponent & 1:
            result = result * base
        base, exponent = base * base, exponent >> 1
    return result


def base_of_power(node: Node) -> Node:
    """Return the base of a scaled power, such as u for 3 u^5, or else the node itself."""
    if node.kind == "sum" and len(node.terms) == 1 and not node.offset:
        return base_of_power(node.arguments[0]) if node.arguments[0].kind == "product" else node
    bases = set(map(base_of_power, set(node.arguments))) if node.kind == "product" else set()
    return bases.pop() if len(bases) == 1 else node


def in_order(roots: Iterable[Node]) -> list[Node]:
    """Return the roots and every node below them, each after its arguments."""
    done: dict[Node, None] = {}
    stack = list(roots)[::-1]
    while stack:
        waiting = [node for node in stack[-1].arguments if node not in done]
        if waiting:
            stack.extend(reversed(waiting))
        else:
            done[stack.pop()] = None
    return list(done)


def substitute(root: Node, replacements: Mapping[Node, Node]) -> Node:
    return rebuilt(root, replacements)[root]


def rebuilt(root: Node, replacements: Mapping[Node, Node]) -> dict[Node, Node]:
    """Return what `root` and each node below it become under the replacements."""
    images: dict[Node, Node] = {}
    for node in in_order([root]):
        images[node] = replacements.get(node) or with_arguments(node, images)
    return images


def with_arguments(node: Node, images: Mapping[Node, Node]) -> Node:
    """Apply the node's operation to the images of its arguments."""
    arguments = [images[argument] for argument in node.arguments]
    if not arguments:
        return node
    if node.kind == "sum":
        return combine(zip(node.data[1], arguments, strict=True), node.offset)
    if node.kind == "product":
        return arguments[0] * arguments[1]
    return call(node.kind, *arguments, data=node.data)


def evaluate(root: Node, /, **values: Any) -> Any:
    """Evaluate with NumPy, on numbers or arrays. Outside the domain the result is not finite."""
    return evaluate_all([root], values)[0]


def evaluate_all(roots: list[Node], values: Mapping[str, Any]) -> list[Any]:
    results: dict[Node, Any] = {}
    with np.errstate(all="ignore"):
        for node in in_order(roots):
            arguments = [results[argument] for argument in node.arguments]
            if node.kind == "variable":
                results[node] = np.asarray(values[node.data], dtype=np.float64)
            elif node.kind == "sum":
                products = (c * a for c, a in zip(node.data[1], arguments, strict=True))
                results[node] = sum(products, np.float64(node.offset))
            else:
                extra = () if node.data is None else (node.data,)
                results[node] = FUNCTIONS[node.kind](*arguments, *extra)
    return [results[root] for root in roots]
