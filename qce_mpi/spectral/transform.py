"""What the solver asks of a distributed transform, whichever library does the work."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from qce_mpi.spectral.grid import Array
from qce_mpi.spectral.layout import Layout

# Given rows of this rank's block and the fields on them, shaped (field, row, ...).
Visitor = Callable[[slice, Array], None]

DERIVATIVE_AXES = {"ux": 0, "uy": 1, "uz": 2}


class Transform(ABC):
    """Operators are named as in an energy: "u", "ux", "uy", "uz" and "lap"."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.count = 0  # of one field in one direction
        self._stopwatch = layout.team.stopwatch
        self._symbols: dict[str, NDArray] = {}

    @abstractmethod
    def _pass(
        self, spectrum: NDArray | None, operators: Sequence[str], visit: Visitor, back: bool
    ) -> NDArray | None:
        """Take `spectrum`, if any, to the points, visit them, and return to modes if `back`."""

    @abstractmethod
    def release(self) -> None:
        """Give back the work space, which is made again when needed."""

    def close(self) -> None:
        self.release()

    def sweep(self, spectrum: NDArray, operators: Sequence[str], visit: Visitor) -> NDArray:
        """The spectrum of the sum over operators D of D^T v, where `visit` turns each D u into v.

        Both a variational derivative and div(M grad mu) have this form. The result is work space,
        valid until the next transform with these operators.
        """
        self.count += 2 * len(operators)
        result = self._pass(spectrum, operators, visit, back=True)
        assert result is not None
        return result

    def forward(self, field: Array, spectrum: NDArray) -> None:
        self.count += 1
        spectrum[...] = self._pass(None, ("u",), lambda rows, v: np.copyto(v[0], field[rows]), True)

    def backward(self, spectrum: NDArray, field: Array, operator: str = "u") -> None:
        self.count += 1
        self._pass(spectrum, (operator,), lambda rows, v: np.copyto(field[rows], v[0]), False)

    def _apply(self, operator: str, spectrum: NDArray, work: NDArray) -> NDArray:
        if operator == "u":
            return spectrum
        np.multiply(spectrum, self._symbol(operator), out=work)
        self._stopwatch.charge("kernels")
        return work

    def _add_adjoint(self, operator: str, term: NDArray, total: NDArray, first: bool) -> None:
        """Add D^T term to `total`, or start it. This spoils `term`."""
        if operator != "u":
            symbol = self._symbol(operator)
            adjoint = symbol.conj() if symbol.dtype.kind == "c" else symbol
            np.multiply(term, adjoint, out=total if first else term)
        elif first and term is not total:
            np.copyto(total, term)
        if not first:
            np.add(total, term, out=total)
        self._stopwatch.charge("kernels")

    def _symbol(self, operator: str) -> NDArray:
        if operator not in self._symbols:
            layout, grid = self.layout, self.layout.grid
            if operator == "lap":
                self._symbols[operator] = -layout.squared_wavenumbers()
            else:
                axis = DERIVATIVE_AXES[operator]
                k = layout.modes(axis, grid.derivative_wavenumbers(axis))
                self._symbols[operator] = 1j * k if grid.periodic[axis] else -k
        return self._symbols[operator]
