"""The kernels over a tile of the spectrum that open, measure and change the state."""

from collections.abc import Sequence
from typing import NamedTuple

from numpy.typing import NDArray

from qce_mpi.kernels.code import Code
from qce_mpi.kernels.values import Value, select, total
from qce_mpi.parallel.buffers import DOUBLE
from qce_mpi.spectral.transform import TransformPlan
from qce_mpi.stepping.candidates import Candidate
from qce_mpi.stepping.modes import Mode, Modes
from qce_mpi.stepping.solvers import Iterate, Move
from qce_mpi.stepping.sums import Sums


class Spectra(NamedTuple):
    state: NDArray
    unknowns: NDArray
    mu: NDArray | None  # kept only for a second trip to the points
    noise: NDArray | None
    old: NDArray | None  # the state in the problem's units and in half the bytes, for a solve

    def old_value(self, mode: Mode, field: int) -> Value:
        if self.old is None:
            return mode.scaled(field, mode.read(self.state[field], DOUBLE))
        return mode.read(self.old[field])


def open_state(
    modes: Modes, route: TransformPlan, spectrum: NDArray, candidate: Candidate | None = None
) -> Code:
    """Fill the route with the operands of the state, or of the one that a candidate leads to."""
    code, values = Code(modes.precision), []
    with modes.over_tile(code) as mode:
        for field, tiles in enumerate(spectrum):
            if candidate is None:
                coefficient = mode.read(tiles, DOUBLE)
            else:
                coefficient = mode.moved(field, spectrum, candidate.change(mode, field))
            values.append(mode.scaled(field, coefficient))
        write_operands(mode, route, values)
    return code


def open_iterate(
    mode: Mode,
    route: TransformPlan,
    spectra: Spectra,
    *,
    move: Move,
    result: NDArray,
    is_final: bool,
) -> None:
    """Move X into `result`, and fill the route with the operands of the state plus X.

    Unless they come from `spectra.old`, which the final ones never do, they have the very bits that
    `open_state` would give once X is accepted. So the points of one step serve the next, and a
    restart, which has only the spectrum, finds the same.
    """
    iterate, candidates = Iterate(spectra.unknowns, residual=route.modes), []
    for unknown, tiles in enumerate(result):
        field = unknown % len(spectra.state)
        moved = mode.rounded(move(mode, unknown, iterate), result.dtype)
        mode.write(tiles, moved)
        if is_final or spectra.old is None:
            candidates.append(mode.scaled(field, mode.moved(field, spectra.state, moved)))
        else:
            candidates.append(mode.read(spectra.old[field]) + moved)
    write_operands(mode, route, candidates)


def copy_old(mode: Mode, spectra: Spectra) -> None:
    for field, tiles in enumerate(() if spectra.old is None else spectra.old):
        mode.write(tiles, mode.scaled(field, mode.read(spectra.state[field], DOUBLE)))


def write_operands(mode: Mode, route: TransformPlan, values: Sequence[Value]) -> None:
    for (field, derivative), tiles in zip(route.operands, route.modes, strict=True):
        mode.write(tiles, mode.apply(derivative, values[field]))


def convolve(modes: Modes, route: TransformPlan) -> Code:
    """Turn the g of each long-range term that is not linear into its potential."""
    code, problem = Code(modes.precision), modes.problem
    with modes.over_tile(code) as mode:
        for place, tiles in zip(problem.split.carried, route.modes, strict=True):
            mode.write(tiles, mode.kernel(place) * mode.transformed(tiles))
    return code


def power(modes: Modes, route: TransformPlan, place: int, sums: Sums) -> Code:
    """Of a long-range term whose g has come by the route's first row."""
    code = Code(DOUBLE)
    with modes.over_tile(code) as mode:
        charge = mode.transformed(route.modes[0])
        code.add_to(sums["power", place], mode.weight * mode.kernel(place) * charge * charge)
    return code


def measure(
    modes: Modes,
    spectrum: NDArray,
    sums: Sums,
    candidate: Candidate | None = None,
    judged: Candidate | None = None,
) -> Code:
    """Sum the quadratic energy, and each field's mean and variance, with `modes` in double.

    They are of the state, or of the one that `candidate` leads to. Of the change that is `judged`,
    it sums the length, and the distance from the prediction.
    """
    code, problem, values = Code(DOUBLE), modes.problem, list[Value]()
    with modes.over_tile(code) as mode:
        for field, tiles in enumerate(spectrum):
            coefficient = mode.read(tiles)
            if candidate is not None:
                coefficient = mode.moved(field, spectrum, candidate.change(mode, field))
            if judged is not None:
                x = judged.change(mode, field)
                miss = x - judged.predicted_change(mode, field)
                code.add_to(sums["distance", field], mode.weight * miss * miss)
                code.add_to(sums["length", field], mode.weight * x * x)
            code.add_to(sums["mean", field], mode.origin * coefficient)
            v = mode.scaled(field, coefficient)
            square = mode.weight * v * v
            code.add_to(sums["quadratic"], 0.5 * mode.linear(field) * square)
            for other, entry in mode.couplings(field).items():
                if other < field:
                    code.add_to(sums["quadratic"], entry * mode.weight * v * values[other])
            if problem.fields[field].keeps_its_mean:
                square = select(mode.k2 > 0, square, 0)
            code.add_to(sums["variance", field], square)
            values.append(v)
        for place in sorted({*range(problem.split.long_range_terms)} - {*problem.split.carried}):
            weights = problem.charge_weights(place).items()
            charge = total([code.number(weight) * values[field] for field, weight in weights])
            code.add_to(sums["power", place], mode.weight * mode.kernel(place) * charge * charge)
    return code


def accept(modes: Modes, spectrum: NDArray, candidate: Candidate) -> Code:
    """Add the change to the state, and remember the unknowns: the last stage's in the place of the
    earlier change, and any other's in that of the last, since the two are about to swap."""
    code, prediction, count = Code(modes.precision), candidate.prediction, len(spectrum)
    memories = (prediction.last, prediction.earlier)[-candidate.tableau.stages :]
    with modes.over_tile(code) as mode:
        for field, tiles in enumerate(spectrum):
            mode.write(tiles, mode.moved(field, spectrum, candidate.change(mode, field)))
            for stage, memory in enumerate(memories):
                mode.write(memory[field], mode.read(candidate.unknowns[stage * count + field]))
    return code
