"""The passes of a step in one precision: which kernels run where, and on which arrays.

Arrays take turns, and a kernel is written for particular ones. So each program is made when its
turn first comes, which is collective, and is kept for the next time.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from qce_mpi.kernels.code import Code
from qce_mpi.kernels.program import Program, in_turn
from qce_mpi.parallel.buffers import DOUBLE
from qce_mpi.stepping import mode_kernels, point_kernels
from qce_mpi.stepping.mode_kernels import Candidate, Extrapolation
from qce_mpi.stepping.passes import Passes
from qce_mpi.stepping.preconditioner import Preconditioner
from qce_mpi.stepping.solvers import Move, Witnesses
from qce_mpi.stepping.sums import Sums

Key = TypeVar("Key")


class StepArrays(NamedTuple):
    points: list[NDArray]  # two arrays of operands: the old state's and the candidate's, in turn
    change: NDArray
    mu: NDArray | None  # kept only if a mobility varies


def _kept(
    make: Callable[["StepPrograms", Key], Program],
) -> Callable[["StepPrograms", Key], Program]:
    @functools.wraps(make)
    def find(self: "StepPrograms", key: Key) -> Program:
        if (program := self.made.get((make, key))) is None:
            program = self.made[make, key] = make(self, key)
        return program

    return find


class StepPrograms:
    """They read `preconditioner`, `guess_weights` and `pull`, and add to `sums` or the gauge's."""

    def __init__(self, passes: Passes, arrays: StepArrays, most_witnesses: int) -> None:
        self._passes, self._arrays = passes, arrays
        self._problem, self._tiling = passes.problem, passes.tiling
        self._spectrum, precision = passes.state.spectrum, arrays.change.dtype
        self._modes = passes.modes(precision)
        split, route = self._problem.split, passes.transform.route
        self._route = route(split.operands, precision)
        self._last_route = route(split.flux_operands or split.operands, precision)
        self.preconditioner = Preconditioner(self._problem)
        self.guess_weights = np.zeros(2)
        names = ("square", "weighted square", "dissipation", "imbalance", "deficit")
        self.sums = Sums([*names, *range(most_witnesses)])
        self.made: dict[tuple[Any, Any], Program] = {}
        self.pull = np.zeros(1)
        changes, self._candidates = (passes.state.last_change, passes.state.earlier_change), {}
        for last, earlier in (changes, changes[::-1]):
            guess = Extrapolation(last, earlier, self.guess_weights)
            self._candidates[id(last), False] = Candidate(arrays.change, guess)
            self._candidates[id(last), True] = Candidate(earlier, guess)

    def candidate(self, is_filtered: bool = False) -> Candidate:
        """For the state's changes as they stand. The filtered one replaces the earlier change."""
        return self._candidates[id(self._passes.state.last_change), is_filtered]

    @functools.cached_property
    def opening_state(self) -> Program:
        return self._route.leaving_modes([self._passes.opening_of_state(self._route)])

    @_kept
    def opening_filtered(self, key: tuple[Move, Candidate]) -> Program:
        move, filtered = key
        code = mode_kernels.open_iterate(
            self._modes,
            self._route,
            spectrum=self._spectrum,
            change=self._arrays.change,
            move=mode_kernels.filtering(move, filtered.guess, self.pull),
            result=filtered.change,
        )
        steps = [self._passes.compile(each) for each in (code, self._measure(filtered))]
        return self._route.leaving_modes(steps)

    @_kept
    def keeping(self, turn: int) -> Program:
        """Takes what has been opened to the points, and keeps and surveys it there."""
        keep = point_kernels.keep(self._tiling, self._route, self._arrays.points[turn])
        steps = [self._passes.compile(code) for code in (keep, self._survey(turn))]
        return self._route.visiting_points(steps, leave=False)

    @_kept
    def opening(self, move: Move) -> Program:
        change = self._arrays.change
        code = mode_kernels.open_iterate(
            self._modes,
            self._route,
            spectrum=self._spectrum,
            change=change,
            move=move,
            result=change,
        )
        return self._route.leaving_modes([self._passes.compile(code)])

    @_kept
    def crossing_points(self, turn: int) -> Program:
        """Once for the discrete gradient, and again for the flux if a mobility varies."""
        compile_, arrays, flux = self._passes.compile, self._arrays, self._last_route
        old, new = arrays.points[turn], arrays.points[1 - turn]
        gradient = point_kernels.exact_gradient(
            self._problem, self._tiling, self._route, old=old, new=new
        )
        first_trip = self._route.visiting_points([compile_(gradient)])
        if arrays.mu is None:
            return first_trip
        slopes = mode_kernels.open_flux(
            self._modes,
            self._route,
            flux,
            spectrum=self._spectrum,
            change=arrays.change,
            mu=arrays.mu,
        )
        push = point_kernels.flux(
            self._problem, self._tiling, flux, old=old, new=new, sums=self.sums
        )
        return in_turn(
            [
                first_trip,
                flux.leaving_modes([compile_(slopes)], coming_from=self._route),
                flux.visiting_points([compile_(push)]),
            ]
        )

    @_kept
    def closing(self, witnesses: Witnesses) -> Program:
        code = mode_kernels.residual(
            self._modes,
            self._last_route,
            spectrum=self._spectrum,
            change=self._arrays.change,
            mu=self._arrays.mu,
            preconditioner=self.preconditioner,
            witnesses=witnesses,
            sums=self.sums,
            result=self._route.modes,
        )
        return self._last_route.reaching_modes([self._passes.compile(code)])

    @_kept
    def measuring(self, candidate: Candidate) -> Program:
        return self._passes.over_tiles(self._measure(candidate), backwards=True)

    @_kept
    def surveying(self, turn: int) -> Program:
        return self._passes.over_chunks(self._survey(turn))

    @_kept
    def accepting(self, candidate: Candidate) -> Program:
        return self._passes.over_tiles(mode_kernels.accept(self._modes, self._spectrum, candidate))

    def _measure(self, candidate: Candidate) -> Code:
        modes, sums = self._passes.modes(DOUBLE), self._passes.gauge.sums
        return mode_kernels.measure(modes, self._spectrum, sums, candidate)

    def _survey(self, turn: int) -> Code:
        kept = self._arrays.points[turn]
        return point_kernels.survey(self._problem, self._tiling, kept, self._passes.gauge)
