"""The passes of a step in one precision: which kernels run where, and on which arrays.

Arrays take turns, and a kernel is written for particular ones. So each program is made when its
turn first comes, which is collective, and is kept for the next time.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from qce_mpi.kernels.code import Code
from qce_mpi.kernels.program import Program, in_turn
from qce_mpi.kernels.steps import Step
from qce_mpi.model.fields import TIME
from qce_mpi.parallel.buffers import DOUBLE
from qce_mpi.spectral.operand import Operand, Operands
from qce_mpi.spectral.transform import TransformPlan
from qce_mpi.stepping import mode_kernels, point_kernels, residual_kernels, survey_kernels
from qce_mpi.stepping.candidates import Candidate, Extrapolation, filtering
from qce_mpi.stepping.limiter import Limiter
from qce_mpi.stepping.modes import Mode
from qce_mpi.stepping.noise import Noise
from qce_mpi.stepping.passes import Passes
from qce_mpi.stepping.preconditioner import Preconditioner
from qce_mpi.stepping.settings import Settings
from qce_mpi.stepping.solvers import Move, Witnesses
from qce_mpi.stepping.sums import Sums

Key = TypeVar("Key")
Made = TypeVar("Made")


class StepArrays(NamedTuple):
    points: list[NDArray]  # two kept arrays: the old state's and the candidate's, in turn
    stages: NDArray  # the fields' values at two stages, for their flux
    spectra: mode_kernels.Spectra
    filtered: NDArray  # the unknowns after the filter


def _kept(make: Callable[["StepPrograms", Key], Made]) -> Callable[["StepPrograms", Key], Made]:
    @functools.wraps(make)
    def find(self: "StepPrograms", key: Key) -> Made:
        program: Made | None
        if (program := self.made.get((make, key))) is None:
            program = self.made[make, key] = make(self, key)
        return program

    return find


class StepPrograms:
    """They read `preconditioner`, the weights and `pull`, and add to `sums` or the gauge's."""

    def __init__(self, passes: Passes, arrays: StepArrays, settings: Settings) -> None:
        self._passes, self._arrays, self._spectra = passes, arrays, arrays.spectra
        problem, self._points, self._tableau = passes.problem, passes.points, passes.tableau
        self._split, self._precision = problem.split, self._spectra.unknowns.dtype
        self._modes = passes.modes(self._precision)
        self._state_route = passes.transform.plan(self._split.operands, self._precision)
        self._route = self._for_each_stage(self._split.operands)
        self._last_route = self._for_each_stage(self._split.flux_operands or self._split.operands)
        self.preconditioner = Preconditioner(problem, self._tableau)
        kicks = self._spectra.noise
        self.noise = None if kicks is None else Noise(passes, settings.seed, kicks)
        self.limiter = None if settings.change is None else Limiter(problem)
        self.guess_weights, self.prediction_weights = np.zeros((2, self._tableau.stages, 2))
        self.pull = np.zeros(1)
        shape = (2, self._tableau.stages, len(problem.averaged_mobilities))
        self._mobility_sums, self._mean_mobilities = np.zeros(shape)
        unknowns = range(len(self._spectra.unknowns))
        names: list[Hashable] = ["weighted square", "outflow", "imbalance", "deficit", "noise"]
        names += [("square", unknown) for unknown in unknowns]
        names += [("supply", field) for field in problem.sources]
        if settings.change is not None:
            names += [("change", unknown) for unknown in unknowns]
        self.sums = Sums([*names, *range(settings.depth)])
        self.made: dict[tuple[Any, Any], Any] = {}
        changes = (passes.state.last_change, passes.state.earlier_change)
        self._guesses, self._candidates, is_long = {}, {}, settings.change is not None
        for last, earlier in (changes, changes[::-1]):
            self._guesses[id(last)] = Extrapolation(last, earlier, self.guess_weights, is_long)
            predicted = Extrapolation(last, earlier, self.prediction_weights)
            for is_filtered, array in ((False, self._spectra.unknowns), (True, arrays.filtered)):
                candidate = Candidate(array, predicted, self._tableau)
                self._candidates[id(last), is_filtered] = candidate

    def _for_each_stage(self, operands: Operands) -> TransformPlan:
        """A stage's fields travel as further fields."""
        firsts = range(0, len(self._spectra.unknowns), len(self._spectra.state))
        staged = (Operand(first + field, kind) for first in firsts for field, kind in operands)
        return self._passes.transform.plan(tuple(staged), self._precision)

    def first_guess(self) -> Move:
        return self._guesses[id(self._passes.state.last_change)]

    def candidate(self, is_filtered: bool = False) -> Candidate:
        """For the state's changes as they stand."""
        return self._candidates[id(self._passes.state.last_change), is_filtered]

    @_kept
    def opening_state(self, candidate: Candidate | None) -> Program:
        route = self._state_route
        code = mode_kernels.open_state(self._modes, route, self._spectra.state, candidate)
        return route.begin_backward([self._passes.compile(code)])

    def _moving(self, move: Move, filtered: Candidate | None) -> Callable[[Mode], None]:
        """With a candidate, that move is the step's last, and the filter follows it."""
        result = self._spectra.unknowns
        if filtered is not None:
            move, result = filtering(move, filtered.prediction, self.pull), filtered.unknowns

        def write(mode: Mode) -> None:
            if isinstance(move, Extrapolation):  # The first guess begins a solve.
                mode_kernels.copy_old(mode, self._spectra)
            mode_kernels.open_iterate(
                mode,
                self._route,
                self._spectra,
                move=move,
                result=result,
                is_final=filtered is not None,
            )

        return write

    @_kept
    def opening(self, key: tuple[Move, Candidate | None]) -> Program:
        """Makes a move. If it ends in a filtered candidate, that is measured too."""
        move, filtered = key
        code = Code(self._precision)
        with self._modes.over_tile(code) as mode:
            self._moving(move, filtered)(mode)
        return self._route.begin_backward([self._passes.compile(code), *self._measures(filtered)])

    @_kept
    def keeping(self, turn: int) -> Program:
        """Takes a state that has been opened to the points, and keeps and surveys it there."""
        return self._arriving(turn, [self._survey(turn)])

    @_kept
    def comparing(self, turn: int) -> Program:
        """As `keeping`, for a candidate, which is also compared with the old state."""
        return self._arriving(turn, self._surveys_of_candidate(turn))

    def _arriving(self, turn: int, then: Sequence[Code]) -> Program:
        """A long-range term that is not linear takes a trip of its own for its potential."""
        compile_, route, kept = self._passes.compile, self._state_route, self._arrays.points[turn]
        operands, potentials = kept[: len(route.operands)], kept[len(route.operands) :]

        def keeping(route: TransformPlan, rows: NDArray, then: Sequence[Code]) -> Program:
            codes = [point_kernels.keep(self._points, route, rows), *then]
            return route.at_points([compile_(code) for code in codes], forward=False)

        if not len(potentials):
            return keeping(route, operands, then)
        charges = self._passes.transform.plan(
            tuple(map(Operand, range(len(potentials)))), self._precision
        )
        charge = point_kernels.charge(self._points, charges, operands)
        convolve = mode_kernels.convolve(self._modes, charges)
        return in_turn(
            [
                keeping(route, operands, []),
                charges.at_points([compile_(charge)], backward=False),
                charges.begin_backward([compile_(convolve)], after=charges),
                keeping(charges, potentials, then),
            ]
        )

    @_kept
    def drawing_noise(self, turn: int) -> Program:
        assert self.noise is not None
        return self.noise.program(self._arrays.points[turn])

    @_kept
    def crossing_points(self, turn: int) -> Program:
        """Once for the discrete gradient, and again for the flux if there is one."""
        compile_, route, flux = self._passes.compile, self._route, self._last_route
        old, new = self._arrays.points[turn], self._arrays.points[1 - turn]
        if self._tableau.stages == 1:
            gradient = point_kernels.exact_gradient(
                self._points, route, old=old, new=new, limiter=self.limiter
            )
            states = [[old, new]]
        else:
            stages = self._arrays.stages
            gradient = point_kernels.gauss_gradients(self._points, route, old=old, stages=stages)
            states = [[stage] for stage in stages]
        trips = [self._arriving(1 - turn, [])] if self._split.carried else []
        trips.append(route.at_points([compile_(gradient)], backward=not trips))
        if self._split.flux_operands:
            slopes = residual_kernels.open_flux(
                self._modes, route, flux, self._tableau, self._spectra
            )
            push = point_kernels.flux(
                self._points,
                flux,
                self._tableau,
                states=states,
                sums=self.sums,
                mobility_sums=self._mobility_sums,
            )
            trips.append(flux.begin_backward([compile_(slopes)], after=route))
            trips.append(flux.at_points([compile_(push)]))
        if self._mobility_sums.size:
            trips.append(self._average_mobilities)
        return in_turn(trips) if len(trips) > 1 else trips[0]

    def _average_mobilities(self) -> None:
        passes = self._passes
        self._mean_mobilities[...] = passes.team.sum(self._mobility_sums) / passes.problem.grid.size
        self._mobility_sums[...] = 0

    @_kept
    def closing(self, witnesses: Witnesses) -> Program:
        return self._last_route.finish_forward([self._passes.compile(self._residual(witnesses))])

    @_kept
    def reopening(self, key: tuple[Witnesses, Move, Candidate | None]) -> Program:
        """`closing` and `opening` in one pass."""
        witnesses, move, filtered = key
        residual = self._residual(witnesses, then=self._moving(move, filtered))
        steps = [self._passes.compile(residual), *self._measures(filtered)]
        return self._route.begin_backward(steps, after=self._last_route)

    def _residual(self, witnesses: Witnesses, then: Callable[[Mode], None] | None = None) -> Code:
        return residual_kernels.residual(
            self._modes,
            self._last_route,
            self._tableau,
            self._spectra,
            preconditioner=self.preconditioner,
            mean_mobilities=self._mean_mobilities,
            witnesses=witnesses,
            sums=self.sums,
            result=self._route.modes,
            then=then,
        )

    @_kept
    def measuring(self, candidate: Candidate) -> Program:
        backwards = range(self._passes.tiling.tiles)[::-1]
        return self._passes.transform.programmer.program(self._measures(candidate), backwards)

    @_kept
    def surveying(self, turn: int) -> Program:
        """Of a candidate that the last iteration has left at the points."""
        return self._passes.over_chunks(*self._surveys_of_candidate(turn))

    def _surveys_of_candidate(self, turn: int) -> list[Code]:
        new, old = self._arrays.points[turn], self._arrays.points[1 - turn]
        codes, gauge = [self._survey(turn)], self._passes.gauge
        if TIME in self._passes.problem.density.variables:
            codes.append(survey_kernels.work_of_time(self._points, gauge, old=old, new=new))
        if self.limiter is not None:
            codes.append(self._changes(turn))
        return codes

    @_kept
    def summing_changes(self, turn: int) -> Program:
        return self._passes.over_chunks(self._changes(turn))

    def _changes(self, turn: int) -> Code:
        new, old = self._arrays.points[turn], self._arrays.points[1 - turn]
        return survey_kernels.changes(self._points, self._passes.gauge, old=old, new=new)

    @_kept
    def accepting(self, candidate: Candidate) -> Program:
        return self._passes.over_tiles(
            mode_kernels.accept(self._modes, self._spectra.state, candidate)
        )

    @_kept
    def _measures(self, candidate: Candidate | None) -> list[Step]:
        """A step's error is that of its solution, before any filter. A long step has none."""
        if candidate is None:
            return []
        modes, sums = self._passes.modes(DOUBLE), self._passes.gauge.sums
        judged = self.candidate() if self.limiter is None else None
        code = mode_kernels.measure(modes, self._spectra.state, sums, candidate, judged)
        return [self._passes.compile(code)]

    def _survey(self, turn: int) -> Code:
        return survey_kernels.survey(self._points, self._arrays.points[turn], self._passes.gauge)
