"""This module writes out the quadratic lift of an energy.

Each nonlinear operation gets an auxiliary variable y and, if it is algebraic, a quadratic
constraint: y - a b = 0 for a product, and y a - 1 = 0 for a reciprocal. The energy is then at most
quadratic in the variables and the auxiliaries.
"""

from collections import Counter
from dataclasses import dataclass

from qce_mpi.algebra.graph import ONE, Node, chain_power, in_order, variable, with_arguments


@dataclass
class Auxiliary:
    name: str
    value: Node  # in the original variables
    definition: Node  # in earlier variables and auxiliaries
    constraint: Node | None = None  # It is quadratic and vanishes, or is None if not algebraic.


@dataclass(frozen=True)
class Lift:
    auxiliaries: list[Auxiliary]
    energy: Node  # of degree two in the variables and the auxiliaries

    @property
    def is_algebraic(self) -> bool:
        return all(auxiliary.constraint is not None for auxiliary in self.auxiliaries)


def lift(root: Node) -> Lift:
    nodes = in_order([root])
    uses = Counter(argument for node in nodes for argument in node.arguments)
    # A product that only the final sum uses is quadratic as it stands.
    inline = {term for _, term in root.terms if term.kind == "product" and uses[term] <= 1}
    prefix = "y"
    while any(name.startswith(prefix) and name[len(prefix) :].isdigit() for name in root.variables):
        prefix += "_"
    auxiliaries: list[Auxiliary] = []
    lifted: dict[Node, Node] = {}

    def add_auxiliary(node: Node) -> None:
        y = lifted[node] = variable(f"{prefix}{len(auxiliaries) + 1}")
        auxiliary = Auxiliary(y.data, node, definition=with_arguments(node, lifted))
        auxiliaries.append(auxiliary)
        if node.kind == "product":
            auxiliary.constraint = y - auxiliary.definition
        elif node.kind == "reciprocal":
            auxiliary.constraint = y * lifted[node.arguments[0]] - ONE
        elif node.kind == "root":
            whole = chain_power(node, node.data)
            for product in in_order([whole])[:-1]:
                if product not in lifted:
                    add_auxiliary(product)
            auxiliary.constraint = with_arguments(whole, lifted) - lifted[node.arguments[0]]

    for node in nodes:
        if node in lifted:
            continue
        if node.kind in ("variable", "sum") or node in inline:
            lifted[node] = with_arguments(node, lifted)
        else:
            add_auxiliary(node)
    return Lift(auxiliaries, lifted[root])


def describe(lifted: Lift) -> str:
    auxiliaries = lifted.auxiliaries
    lines = ["Auxiliary variables"]
    lines += [f"  {a.name} = {formula(a.definition)}" for a in auxiliaries] or ["  none"]
    lines += ["", "Quadratic constraints"]
    lines += [
        f"  {formula(a.constraint)} = 0"
        if a.constraint is not None
        else f"  ({a.name} is not algebraic: it steps by its divided difference)"
        for a in auxiliaries
    ] or ["  none"]
    return "\n".join([*lines, "", "Quadratic energy", f"  {formula(lifted.energy)}"])


def formula(node: Node) -> str:
    """Return the node as text that the parser can read back."""
    if node.kind == "variable":
        return str(node.data)
    if node.kind == "sum":
        terms = sorted(node.terms, key=lambda term: term[0] < 0)
        parts = [
            (c, formula(n) if abs(c) == 1 else f"{abs(c):.15g}*{formula(n)}") for c, n in terms
        ]
        if node.offset or not parts:
            parts.append((node.offset, f"{abs(node.offset):.15g}"))
        text = "".join(f" {'-' if c < 0 else '+'} {part}" for c, part in parts)
        return text[3:] if text[1] == "+" else f"-{text[3:]}"
    operands = [formula(n) if n.kind == "variable" else f"({formula(n)})" for n in node.arguments]
    if node.kind == "product":
        return f"{operands[0]}^2" if operands[0] == operands[1] else "*".join(operands)
    if node.kind == "reciprocal":
        return f"1/{operands[0]}"
    if node.kind == "root":
        return f"{operands[0]}^(1/{node.data})"
    arguments = list(map(formula, node.arguments))
    if node.kind == "where":
        return f"if({arguments[0]} > 0, {arguments[1]}, {arguments[2]})"
    return f"{node.data.name if node.kind == 'spline' else node.kind}({', '.join(arguments)})"
