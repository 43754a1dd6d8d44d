"""A model's unknowns, and the variables that stand for their operands in a graph."""

from dataclasses import dataclass

from qce_mpi.algebra.graph import ZERO, Node
from qce_mpi.spectral.operand import FIRST_DERIVATIVES, Derivative

SOLE_FIELD = "u"
AXES, TIME = ("x", "y", "z"), "t"
GIVEN = frozenset((*AXES, TIME))  # the variables that no step solves for
GRADIENT = ("ux", "uy", "uz")
_SHORT_SYMBOLS = {
    Derivative.NONE: SOLE_FIELD,
    **dict(zip(FIRST_DERIVATIVES, GRADIENT, strict=True)),
    Derivative.LAPLACIAN: "lap",
}
SYMBOLS = tuple(_SHORT_SYMBOLS.values())


@dataclass(frozen=True)
class Field:
    """Its mobility and its source are expressions in the fields' values, in space and in time."""

    name: str
    mobility: Node
    is_conserved: bool = True
    source: Node = ZERO

    @property
    def keeps_its_mean(self) -> bool:
        return self.is_conserved and self.source is ZERO

    def symbol(self, derivative: Derivative) -> str:
        return symbol_of(self.name, derivative)


@dataclass(frozen=True)
class CrossMobility:
    """How much each of two conserved fields, by place, moves down the other's potential."""

    first: int
    second: int
    mobility: Node


def symbol_of(field: str, derivative: Derivative) -> str:
    if field == SOLE_FIELD and derivative in _SHORT_SYMBOLS:
        return _SHORT_SYMBOLS[derivative]
    return field if derivative is Derivative.NONE else f"{derivative.value}({field})"


def derivatives(ndim: int) -> tuple[Derivative, ...]:
    return (Derivative.NONE, *FIRST_DERIVATIVES[:ndim], Derivative.LAPLACIAN)


def sole_field_symbols(ndim: int) -> tuple[str, ...]:
    return tuple(_SHORT_SYMBOLS[derivative] for derivative in derivatives(ndim))
