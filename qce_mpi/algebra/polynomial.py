"""This module multiplies an expression out, if it is a polynomial of modest size."""

from collections import Counter, defaultdict

from qce_mpi.algebra.graph import ONE, Node, chain_power, combine, in_order, variable

Monomial = tuple[str, ...]  # its variables, sorted, each as often as its power
Polynomial = dict[Monomial, float]

_HIGHEST_DEGREE = 16


def expand(root: Node, most_terms: int = 200) -> Polynomial | None:
    """Return each monomial's coefficient, or None if `root` is not a small enough polynomial.

    Terms that cancel to round-off are dropped, since they were meant to cancel.
    """
    expanded: dict[Node, Polynomial] = {}
    for node in in_order([root]):
        parts: dict[Monomial, list[float]] = defaultdict(list)
        if node.kind == "variable":
            parts[(node.data,)].append(1.0)
        elif node.kind == "sum":
            parts[()].append(node.offset)
            for scale, term in node.terms:
                for monomial, coefficient in expanded[term].items():
                    parts[monomial].append(scale * coefficient)
        elif node.kind == "product":
            left, right = (expanded[argument].items() for argument in node.arguments)
            for first, a in left:
                for second, b in right:
                    parts[tuple(sorted(first + second))].append(a * b)
        else:
            return None
        if len(parts) > most_terms or max(map(len, parts), default=0) > _HIGHEST_DEGREE:
            return None
        expanded[node] = {
            monomial: sum(values)
            for monomial, values in parts.items()
            if abs(sum(values)) > 1e-15 * max(map(abs, values))
        }
    return expanded[root]


def as_node(polynomial: Polynomial) -> Node:
    terms = []
    for monomial, coefficient in polynomial.items():
        product = ONE
        for name, exponent in Counter(monomial).items():
            product = product * chain_power(variable(name), exponent)
        terms.append((coefficient, product))
    return combine(terms)
