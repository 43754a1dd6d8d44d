"""The kernels over a tile of the spectrum, generated from the problem.

With X for the change of v in a step, and F for the pointwise part of the discrete gradient:

    mu = L (v + X/2) + F,    outflow = -rate div(M grad mu),    T(X) - X = -(X + outflow) / D

A field that is not conserved has outflow = rate M mu. L, M and D may be matrices over the fields.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from numpy.typing import NDArray

from qce_mpi.kernels.code import Code
from qce_mpi.kernels.values import Value, select, total
from qce_mpi.parallel.buffers import DOUBLE
from qce_mpi.spectral.transform import Route
from qce_mpi.stepping.modes import Mode, Modes
from qce_mpi.stepping.preconditioner import Preconditioner
from qce_mpi.stepping.solvers import Iterate, Move, Witnesses
from qce_mpi.stepping.sums import Sums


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


def _potentials(
    modes: Modes, mode: Mode, route: Route, spectrum: NDArray, changes: Sequence[Value]
) -> list[Value]:
    middles = [
        mode.scaled(field, mode.read(tiles, DOUBLE)) + 0.5 * changes[field]
        for field, tiles in enumerate(spectrum)
    ]
    potentials = []
    for field, middle in enumerate(middles):
        coupled = [entry * middles[other] for other, entry in mode.couplings(field).items()]
        pointwise = _gathered(modes, mode, route, field)
        potentials.append(mode.linear(field) * middle + total(pointwise + coupled))
    return potentials


def _uniform_flows(
    modes: Modes, mode: Mode, field: int, potentials: Sequence[Value]
) -> list[Value]:
    """The flat state's mobilities act in Fourier space, and so on the Nyquist mode too."""
    problem, flows = modes.problem, []
    for (row, column), entry in problem.flat_mobility.items():
        if row == field:
            flow = mode.driven(field, potentials[column])
            share = entry / problem.mobility_unit(row, column)
            flows.append(flow if row == column else mode.code.number(share) * flow)
    return flows


def open_flux(
    modes: Modes, route: Route, flux: Route, *, spectrum: NDArray, change: NDArray, mu: NDArray
) -> Code:
    """Keep mu, and fill the flux's route with it or its slopes."""
    code = Code(modes.precision)
    with modes.over_tile(code) as mode:
        changes = [mode.read(tiles) for tiles in change]
        potentials = _potentials(modes, mode, route, spectrum, changes)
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
    preconditioner: Preconditioner,
    witnesses: Witnesses,
    sums: Sums,
    result: NDArray,
) -> Code:
    """Put T(X) - X into `result`, which may overlie the route. It is the flux's, given `mu`.

    Sums its square, the products that the solver asks for, and the terms of the energy identity.
    """
    code, defects = Code(modes.precision), []
    with modes.over_tile(code) as mode:
        changes = [mode.read(tiles) for tiles in change]
        if mu is None:
            potentials = _potentials(modes, mode, route, spectrum, changes)
        else:
            potentials = [mode.read(tiles) for tiles in mu]
        for field, potential in enumerate(potentials):
            varying = [] if mu is None else _gathered(modes, mode, route, field)
            flows = _uniform_flows(modes, mode, field, potentials) + varying
            outflow = preconditioner.rate(mode, field) * total(flows)
            defects.append(changes[field] + outflow)
            code.add_to(sums["dissipation"], mode.weight * potential * outflow)
            code.add_to(sums["imbalance"], mode.weight * potential * defects[field])
        residuals = preconditioner.solve(mode, [-defect for defect in defects])
        for tiles in route.modes:  # the x stage, with its strides, would fetch it slowly
            mode.prefetch_next_tile(tiles)
        for field, found in enumerate(residuals):
            mode.write(result[field], found)
            stored = mode.rounded(found, witnesses.dtype)
            weighted = mode.weight * stored
            code.add_to(sums["square"], weighted * stored)
            if witnesses.weighs_by_diagonal:
                weighted *= preconditioner.diagonal(mode, field)
                code.add_to(sums["weighted square"], weighted * stored)
            for place, witness in enumerate(witnesses.arrays):
                code.add_to(sums[place], weighted * mode.read(witness[field]))
    return code


def measure(
    modes: Modes,
    spectrum: NDArray,
    sums: Sums,
    candidate: Candidate | None = None,
) -> Code:
    """Sum the quadratic energy, and each field's mean, variance and squared miss of the guess.

    Of the state, or of the one that a candidate leads to. `modes` are in double precision.
    """
    code, values = Code(DOUBLE), list[Value]()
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
            for other, entry in mode.couplings(field).items():
                if other < field:
                    code.add_to(sums["quadratic"], entry * mode.weight * v * values[other])
            if modes.problem.fields[field].is_conserved:
                power = select(mode.k2 > 0, power, 0)
            code.add_to(sums["variance", field], power)
            values.append(v)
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
