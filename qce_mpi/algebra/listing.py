"""This module prints a discrete gradient as a program, with one operation on each line."""

from collections.abc import Sequence

from qce_mpi.algebra.gradient import discrete_gradient, old_name
from qce_mpi.algebra.graph import Node, combine, in_order, variable
from qce_mpi.algebra.lift import formula


def gradient_listing(density: Node, names: Sequence[str]) -> str:
    roots = discrete_gradient(density, names)
    lines = [f"def discrete_gradient({', '.join([*names, *map(old_name, names)])}):"]
    labels: dict[Node, str] = {}
    for node in in_order(roots):
        arguments = [labels[argument] for argument in node.arguments]
        if node.kind == "variable":
            labels[node] = node.data
            continue
        if node.kind == "sum":
            terms = zip(node.data[1], map(variable, arguments), strict=True)
            text = formula(combine(terms, node.offset))
        elif node.kind == "product":
            text = "*".join(arguments)
        else:
            data = [] if node.data is None else [str(getattr(node.data, "name", node.data))]
            text = f"{node.kind}({', '.join(arguments + data)})"
        labels[node] = f"t{len(lines)}"
        lines.append(f"    {labels[node]} = {text}")
    return "\n".join([*lines, f"    return {', '.join(labels[root] for root in roots)}"])
