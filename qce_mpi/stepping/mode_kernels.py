"""The kernels over a tile of the spectrum, generated from the problem.

With X for the change of v in a step, and F for the pointwise part of the discrete gradient:

    mu = L (v + X/2) + F,    outflow = -rate div(M grad mu),    T(X) - X = -(X + outflow) / D
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qce_mpi.kernels.code import Code
from qce_mpi.kernels.values import Value, maximum, select, total
from qce_mpi.parallel.buffers import DOUBLE
from qce_mpi.spectral.transform import Route
from qce_mpi.stepping.diagonal import Shifts
from qce_mpi.stepping.modes import Mode, Modes
from qce_mpi.stepping.solvers import Iterate, Move, Witnesses
from qce_mpi.stepping.sums import Sums

# What changes from step to step, for each field. `rate` is dt in the problem's units.
STEP_SETTINGS = np.dtype([(name, "f8") for name in ("rate", *Shifts._fields)])


@dataclass(frozen=True, eq=False)
class Extrapolation:
    """The first guess, from the last two changes with the weights that `weights` holds then."""

    last: NDArray
    earlier: NDArray
    weights: NDArray

    def __call__(self, mode: Mode, field: int, iterate: Iterate | None = None) -> Value:
        of_last, of_earlier = (mode.code.setting(self.weights[place:]) for place in range(2))
        return of_last * mode.read(self.last[field]) + of_earlier * mode.read(self.earlier[field])


@dataclass(frozen=True, eq=False)
class Candidate:
    """A change that may become the step's."""

    change: NDArray
    guess: Extrapolation


def filtering(move: Move, guess: Extrapolation, pull: NDArray) -> Move:
    """That move, and then the share `pull` of the way to the first guess."""

    def filtered(mode: Mode, field: int, iterate: Iterate) -> Value:
        x = move(mode, field, iterate)
        return x - mode.code.setting(pull) * (x - guess(mode, field))

    return filtered


def open_state(modes: Modes, route: Route, spectrum: NDArray) -> Code:
    """Fill the route with the state's operands."""
    code = Code(modes.precision)
    with modes.over_tile(code) as mode:
        coefficients = [mode.read(tiles, DOUBLE) for tiles in spectrum]
        _write_operands(mode, route, [mode.scaled(*pair) for pair in enumerate(coefficients)])
    return code


def open_iterate(
    modes: Modes, route: Route, *, spectrum: NDArray, change: NDArray, move: Move, result: NDArray
) -> Code:
    """Move X into `result`, and fill the route with the operands of the state that it leads to.

    They have the very bits that `open_state` would give once X is accepted. So the points of one
    step serve the next, and a restart, which has only the spectrum, finds the same.
    """
    code, candidates = Code(modes.precision), []
    iterate = Iterate(change, residual=route.modes)
    with modes.over_tile(code) as mode:
        for field, tiles in enumerate(result):
            moved = mode.rounded(move(mode, field, iterate), result.dtype)
            mode.write(tiles, moved)
            candidates.append(mode.scaled(field, mode.moved(field, spectrum, moved)))
        _write_operands(mode, route, candidates)
    return code


def _write_operands(mode: Mode, route: Route, values: Sequence[Value]) -> None:
    for (field, derivative), tiles in zip(route.operands, route.modes, strict=True):
        mode.write(tiles, mode.apply(derivative, values[field]))


def _gathered(modes: Modes, mode: Mode, route: Route, field: int) -> list[Value]:
    """The terms D^T w of one field, for what the points have sent back on each operand D."""
    scale = mode.code.number(1 / modes.problem.grid.transform_gain)
    return [
        mode.apply(operand.derivative, scale * mode.read(tiles), adjoint=True)
        for operand, tiles in zip(route.operands, route.modes, strict=True)
        if operand.field == field
    ]


def _potential(
    modes: Modes, mode: Mode, route: Route, field: int, spectrum: NDArray, change: Value
) -> Value:
    middle = mode.scaled(field, mode.read(spectrum[field], DOUBLE)) + 0.5 * change
    return mode.linear(field) * middle + total(_gathered(modes, mode, route, field))


def open_flux(
    modes: Modes, route: Route, flux: Route, *, spectrum: NDArray, change: NDArray, mu: NDArray
) -> Code:
    """Keep mu, and fill the flux's route with its slopes."""
    code = Code(modes.precision)
    with modes.over_tile(code) as mode:
        potentials = [
            _potential(modes, mode, route, field, spectrum, mode.read(tiles))
            for field, tiles in enumerate(change)
        ]
        for tiles, potential in zip(mu, potentials, strict=True):
            mode.write(tiles, potential)
        _write_operands(mode, flux, potentials)
    return code


def residual(
    modes: Modes,
    route: Route,
    *,
    spectrum: NDArray,
    change: NDArray,
    mu: NDArray | None,
    settings: NDArray,
    witnesses: Witnesses,
    sums: Sums,
    result: NDArray,
) -> Code:
    """Put T(X) - X into `result`, which may overlie the route. It is the flux's, given `mu`.

    Sums its square, the products that the solver asks for, and the terms of the energy identity.
    """
    code, residuals, diagonals = Code(modes.precision), [], []
    with modes.over_tile(code) as mode:
        for field, scaled in enumerate(modes.problem.fields):

            def setting(name: str, field: int = field) -> Value:
                return code.setting(settings[name][field : field + 1])

            x = mode.read(change[field])
            if mu is None:
                potential, varying = _potential(modes, mode, route, field, spectrum, x), []
            else:
                potential, varying = mode.read(mu[field]), _gathered(modes, mode, route, field)
            # The flat state's mobility acts in Fourier space, and so on the Nyquist mode too.
            uniform = [mode.k2 * potential] if scaled.scales.flat.mobility else []
            outflow = setting("rate") * total(uniform + varying)
            defect = x + outflow
            code.add_to(sums["dissipation"], mode.weight * potential * outflow)
            code.add_to(sums["imbalance"], mode.weight * potential * defect)
            diagonals.append(_diagonal(mode, field, setting))
            residuals.append(-defect / diagonals[field])
        for tiles in route.modes:  # the x stage, with its strides, would fetch it slowly
            mode.prefetch_next_tile(tiles)
        for field, found in enumerate(residuals):
            mode.write(result[field], found)
            stored = mode.rounded(found, witnesses.dtype)
            weighted = mode.weight * stored
            code.add_to(sums["square"], weighted * stored)
            if witnesses.weighs_by_diagonal:
                weighted *= diagonals[field]
                code.add_to(sums["weighted square"], weighted * stored)
            for place, witness in enumerate(witnesses.arrays):
                code.add_to(sums[place], weighted * mode.read(witness[field]))
    return code


def _diagonal(mode: Mode, field: int, setting: Callable[[str], Value]) -> Value:
    shift = setting("bulk") + mode.k2 * (setting("gradient") + mode.k2 * setting("quartic"))
    stiffness = maximum(mode.linear(field) + shift, 0)
    return 1 + 0.5 * setting("rate") * setting("mobility") * mode.k2 * stiffness


def measure(
    modes: Modes,
    spectrum: NDArray,
    sums: Sums,
    candidate: Candidate | None = None,
) -> Code:
    """Sum the quadratic energy, and each field's mean, variance and squared miss of the guess.

    Of the state, or of the one that a candidate leads to. `modes` are in double precision.
    """
    code = Code(DOUBLE)
    with modes.over_tile(code) as mode:
        for field, tiles in enumerate(spectrum):
            coefficient = mode.read(tiles)
            if candidate is not None:
                x = mode.read(candidate.change[field])
                coefficient, miss = mode.moved(field, spectrum, x), x - candidate.guess(mode, field)
                code.add_to(sums["distance", field], mode.weight * miss * miss)
            code.add_to(sums["mean", field], mode.origin * coefficient)
            v = mode.scaled(field, coefficient)
            power = mode.weight * v * v
            code.add_to(sums["quadratic"], 0.5 * mode.linear(field) * power)
            code.add_to(sums["variance", field], select(mode.k2 > 0, power, 0))
    return code


def accept(modes: Modes, spectrum: NDArray, candidate: Candidate) -> Code:
    """Add the change to the state, and put it in the place of the earlier one."""
    code = Code(modes.precision)
    with modes.over_tile(code) as mode:
        for field, tiles in enumerate(spectrum):
            x = mode.read(candidate.change[field])
            mode.write(tiles, mode.moved(field, spectrum, x))
            if candidate.change is not candidate.guess.earlier:
                mode.write(candidate.guess.earlier[field], x)
    return code
