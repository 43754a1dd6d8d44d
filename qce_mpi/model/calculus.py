"""This module takes spatial derivatives of expressions in the fields, by the chain rule.

For an expression g(u_1, ..., u_n), with g_i its derivative with respect to u_i,

    grad g = sum_i g_i grad u_i,    lap g = sum_i (g_i lap u_i + grad g_i . grad u_i)
"""

import functools
from collections.abc import Sequence

from qce_mpi.algebra.builtins import Function
from qce_mpi.algebra.gradient import derivative
from qce_mpi.algebra.graph import Node, combine, in_order, variable
from qce_mpi.algebra.stages import KINKS
from qce_mpi.model.fields import symbol_of
from qce_mpi.spectral.operand import FIRST_DERIVATIVES, Derivative

DERIVATIVE_NAMES = ("dx", "dy", "dz", "lap", "grad2")


def derivative_functions(fields: Sequence[str], ndim: int) -> dict[str, Function]:
    def through_fields(kind: Derivative, node: Node) -> Node:
        if not node.variables <= set(fields):
            raise ValueError(
                "only an expression in the fields' values has derivatives here. For a second "
                "derivative, use lap."
            )
        if kind.axis is not None and kind.axis >= ndim:
            raise ValueError(f"the grid has no {kind.value[1]} axis. grad2 sums over those it has.")
        if any(part.kind in KINKS for part in in_order([node])):
            raise ValueError("this may have a kink, where its derivative would jump. Smooth it.")
        used = [name for name in fields if name in node.variables]
        return combine((1.0, derivative(node, n) * variable(symbol_of(n, kind))) for n in used)

    def dot(first: Node, second: Node) -> Node:
        components = (
            (through_fields(k, first), through_fields(k, second)) for k in FIRST_DERIVATIVES[:ndim]
        )
        return combine((1.0, a * b) for a, b in components)

    def laplacian(node: Node) -> Node:
        result = through_fields(Derivative.LAPLACIAN, node)
        for name in sorted(node.variables):
            result += dot(derivative(node, name), variable(name))
        return result

    functions = {
        kind.value: Function(functools.partial(through_fields, kind)) for kind in FIRST_DERIVATIVES
    }
    return functions | {"lap": Function(laplacian), "grad2": Function(lambda a: dot(a, a))}
