"""The equation of one QCE midpoint step."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qce_mpi.kernels.library import load_kernels
from qce_mpi.model.model import FlatState, Model
from qce_mpi.model.split import GRADIENT, split_energy
from qce_mpi.spectral.grid import Array
from qce_mpi.spectral.transform import Transform
from qce_mpi.stepping.codegen import generate_kernels
from qce_mpi.stepping.modes import mode_kernels, mode_tables, real_shape

_NO_DOUBLES, _NO_SINGLES = np.zeros(1), np.zeros(1, np.float32)


class Evaluation(NamedTuple):
    """Global values at a candidate for the new field."""

    residual: float  # the RMS of T(X) - X
    energy: float
    mass: float
    dissipation: float
    imbalance: float  # E_new - E_old + dissipation, which vanishes with the residual
    mobility_deficit: float  # the mean of min(M, 0)
    products: Array  # of this residual with each in the solver's history


class Midpoint:
    """(u1 - u0) / dt = div(M grad mu), where mu is the discrete gradient of E from u0 to u1.

    Since E(u1) - E(u0) = (mu, u1 - u0) exactly, a solution dissipates dt (M grad mu, grad mu).
    The fixed-point map is T(X) = X - (X - u0 - dt div(M grad mu)) / D, with the diagonal
    D = 1 + dt/2 m k^2 (L(k) + s0 + s1 k^2 + s2 k^4). Its `shifts` (s0, s1, s2, m) change the path
    to the fixed point only.
    """

    def __init__(self, transform: Transform, model: Model, flat: FlatState, unit: float) -> None:
        layout = transform.layout
        self._transform, self._team, self._grid = transform, layout.team, layout.grid
        self.split = split_energy(model.density, layout.grid.periodic)
        self.varying_mobility = not model.mobility.is_constant
        self._operators, self._flat, self._unit = self.split.operators, flat, unit
        source = generate_kernels(self.split, model.mobility, model.ndim)
        self._points = load_kernels(source.text, self._team.on_root)
        self._constants = source.constants
        self._modes = mode_kernels(self._team)
        self.tables = mode_tables(layout, self.split, flat)

        shape = real_shape(layout)
        self._old_fields, self._new_fields = np.zeros((2, len(self._operators), *layout.shape))
        self.old, self.new = np.zeros(shape), np.zeros(shape)
        self._mu = np.zeros(shape) if self.varying_mobility else _NO_DOUBLES
        self._scratch = np.zeros(shape[-1])
        self._size = self._old_fields[0].size
        self._row_points = self._size // layout.shape[0]
        self._sums = np.zeros(0)
        self.dt, self.shifts = 0.0, np.array([0.0, 0.0, 0.0, flat.mobility])

    @property
    def u(self) -> Array:
        field: Array = self._old_fields[0]
        return field

    def as_spectrum(self, numbers: Array) -> NDArray:
        return numbers.view(self._grid.spectral_dtype)

    def restore_derivatives(self) -> None:
        """From `old`, by the very operations of a step, so that a restart has the same bits."""
        if len(self._operators) > 1:
            self._transform.sweep(
                self.as_spectrum(self.old),
                self._operators,
                lambda rows, values: np.copyto(self._old_fields[1:, rows], values[1:]),
            )

    def accept(self) -> None:
        """Make the candidate that was evaluated last the old state."""
        self.old, self.new = self.new, self.old
        self._old_fields, self._new_fields = self._new_fields, self._old_fields

    def stiffness(self) -> tuple[Array, Array]:
        """The means and deviations, over the old field, of what the shifts stand in for."""
        sums = np.zeros(8)
        self._points.stiffness(self._old_fields, self._constants, sums, 0, self._size, self._size)
        self._team.stopwatch.charge("kernels")
        mean, square = (self._team.sum(sums) / self._grid.size).reshape(2, 4)
        with np.errstate(invalid="ignore"):
            return mean, np.sqrt(np.maximum(square - mean**2, 0))

    def evaluate(self, store: NDArray, slot: int = 0, slots: int = 0) -> Evaluation:
        """At the candidate `new`, with one reduction.

        T(X) - X goes into `store`: in full precision, or into a `slot` of a history with `slots`.
        """
        # Two sums from the pointwise kernel, one from the flux, and the rest from the residual.
        sums = self._sums = np.zeros(7 + slots)
        sweep, mobility = self._transform.sweep, self._flat.mobility
        force = sweep(self.as_spectrum(self.new), self._operators, self._discrete_gradient)
        flux = force  # with weight zero, unless the mobility varies
        if self.varying_mobility:
            self._modes.potential(*self.tables, self.new, self.old, _real(force), self._mu)
            flux = sweep(self.as_spectrum(self._mu), GRADIENT[: self._grid.ndim], self._flux)
        self._modes.residual(
            *self.tables,
            *(self.new, self.old, _real(force), _real(flux), self.varying_mobility),
            *(self.dt, mobility, self.shifts, self._unit, self._scratch),
            *((_NO_DOUBLES, store) if slots else (store, _NO_SINGLES)),
            *(slot, slots, sums[3:]),
        )
        self._team.stopwatch.charge("kernels")
        sums = self._team.sum(sums)
        density, u, deficit, square, quadratic, dissipation, imbalance = sums[:7].tolist()
        volume, points = self._grid.volume, self._grid.size
        return Evaluation(
            residual=square**0.5,
            energy=volume * (density / points + quadratic),
            mass=volume * (u / points),
            dissipation=volume * dissipation,
            imbalance=volume * imbalance,
            mobility_deficit=deficit / points,
            products=sums[7:],
        )

    def _extent(self, rows: slice) -> tuple[int, int, int]:
        first, count = rows.start, rows.stop - rows.start
        return first * self._row_points, count * self._row_points, self._size

    def _discrete_gradient(self, rows: slice, values: Array) -> None:
        self._points.discrete_gradient(
            values, self._old_fields, self._new_fields, self._constants, self._sums,
            *self._extent(rows),
        )  # fmt: skip

    def _flux(self, rows: slice, values: Array) -> None:
        # The flat state's mobility acts in Fourier space, where it reaches the Nyquist mode too.
        self._points.flux(
            values, self._old_fields, self._new_fields, self._flat.mobility, self._constants,
            self._sums[2:], *self._extent(rows),
        )  # fmt: skip


def _real(spectrum: NDArray) -> Array:
    return spectrum.view(np.float64)
