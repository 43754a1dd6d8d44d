"""Writes the source of a model's pointwise kernels.

Only generated names enter the source. Constants are passed in an array, so that a change of
parameters needs no new compilation. Each kernel works on `count` points of every field; in the
arrays of whole blocks they begin at `start`, and one field follows another after `size` points.
"""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qce_mpi.algebra.functions import FUNCTIONS, HELPER_SOURCES
from qce_mpi.algebra.gradient import discrete_gradient, old_name, second_derivative
from qce_mpi.algebra.graph import ZERO, Node, call, combine, in_order, substitute, variable
from qce_mpi.model.split import GRADIENT, Split

_BLOCK_ARGUMENTS = "constants: Doubles, sums: Doubles, start: int, count: int, size: int"


@dataclass(frozen=True)
class KernelSource:
    text: str
    constants: NDArray[np.float64]


def generate_kernels(split: Split, mobility: Node, ndim: int) -> KernelSource:
    writer = _Writer()
    operators, density = split.operators, split.pointwise
    olds = {old_name(name): f"old[{f} * size + start + i]" for f, name in enumerate(operators)}
    news = {name: f"values[{f} * count + i]" for f, name in enumerate(operators)}
    coefficients = discrete_gradient(density, operators)
    writer.kernel(
        "discrete_gradient",
        "Replace each new field by its factor in the exact change of the density, and keep it.",
        "values: Doubles, old: Doubles, new: Doubles",
        loads=olds | news,
        stores={f"new[{f} * size + start + i]": variable(n) for f, n in enumerate(operators)}
        | dict(zip(news.values(), coefficients, strict=True)),
        sums=[density, variable("u")],
    )

    slopes = [name for name in operators if name in GRADIENT]
    curvatures = [
        second_derivative(density, "u"),
        combine((1 / ndim, second_derivative(density, name)) for name in slopes),
        second_derivative(density, "lap"),
        mobility,
    ]
    writer.kernel(
        "stiffness",
        "Sum the curvatures in u, in the gradient and in lap, the mobility, and their squares.",
        "old: Doubles",
        loads={name: olds[old_name(name)] for name in operators},
        stores={},
        sums=[*curvatures, *(node * node for node in curvatures)],
    )

    if not mobility.is_constant:
        middle = combine([(0.5, variable("u")), (0.5, variable(old_name("u")))])
        midpoint_mobility = substitute(mobility, {variable("u"): middle})
        excess = midpoint_mobility - variable("reference")
        pushes = {f"push{axis}": f"values[{axis} * count + i]" for axis in range(ndim)}
        writer.kernel(
            "flux",
            "Multiply grad mu by the midpoint mobility less its reference; sum any deficit.",
            "values: Doubles, old: Doubles, new: Doubles, reference: float",
            loads={old_name("u"): "old[start + i]", "u": "new[start + i]"} | pushes,
            stores={place: excess * variable(name) for name, place in pushes.items()},
            sums=[call("min", midpoint_mobility, ZERO)],
        )
    return KernelSource(writer.text(), np.array([*writer.constants, 0.0]))


class _Writer:
    def __init__(self) -> None:
        self.constants: list[float] = []
        self._functions: list[str] = []
        self._helpers: set[str] = set()

    def text(self) -> str:
        helpers = [HELPER_SOURCES[name].strip() for name in sorted(self._helpers)]
        return "\n\n\n".join(["import math", *helpers, *self._functions]) + "\n"

    def kernel(
        self,
        name: str,
        purpose: str,
        arguments: str,
        loads: dict[str, str],
        stores: dict[str, Node],
        sums: Sequence[Node],
    ) -> None:
        first_constant = len(self.constants)
        loop = [f"{target} = {place}" for target, place in loads.items()]
        names: dict[Node, str] = {}
        for node in in_order([*stores.values(), *sums]):
            if node.kind == "variable":
                names[node] = node.data
            else:
                names[node] = f"t{len(loop)}"
                loop.append(f"{names[node]} = {self._expression(node, names)}")
        loop += [f"{place} = {names[node]}" for place, node in stores.items()]
        loop += [f"sum{j} = accumulate(sum{j}, {names[node]})" for j, node in enumerate(sums)]
        body = [
            f'"""{purpose}"""',
            *(f"c{j} = constants[{j}]" for j in range(first_constant, len(self.constants))),
            *(f"sum{j} = 0.0" for j in range(len(sums))),
            "for i in range(count):",
            textwrap.indent("\n".join(loop), "    "),
            *(f"sums[{j}] += sum{j}" for j in range(len(sums))),
        ]
        head = f"def {name}({arguments}, {_BLOCK_ARGUMENTS}):\n"
        self._functions.append(head + textwrap.indent("\n".join(body), "    "))

    def _expression(self, node: Node, names: dict[Node, str]) -> str:
        if node.kind != "sum":
            self._helpers |= {node.kind} & HELPER_SOURCES.keys()
            arguments = [names[argument] for argument in node.arguments]
            return FUNCTIONS[node.kind].source.format(*arguments, node.data)
        # Terms that share a coefficient share its multiplication.
        groups: dict[float, list[str]] = {}
        for coefficient, term in node.terms:
            groups.setdefault(coefficient, []).append(names[term])
        parts = [
            " + ".join(terms) if c == 1 else f"{self._constant(c)} * ({' + '.join(terms)})"
            for c, terms in groups.items()
        ]
        if node.offset or not parts:
            parts.append(self._constant(node.offset))
        return " + ".join(parts)

    def _constant(self, value: float) -> str:
        self.constants.append(value)
        return f"c{len(self.constants) - 1}"
