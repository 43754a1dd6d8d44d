"""Solves one proposed step, in the lowest precision that gives a result to be trusted."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from qce_mpi.parallel.buffers import DOUBLE, SINGLE
from qce_mpi.spectral.symmetry import Symmetriser
from qce_mpi.stepping import precision as choice
from qce_mpi.stepping.control import Proposal
from qce_mpi.stepping.equation import Equation, Evaluation
from qce_mpi.stepping.gauge import Reading
from qce_mpi.stepping.limiter import overshoots
from qce_mpi.stepping.methods import METHODS
from qce_mpi.stepping.mode_kernels import Spectra
from qce_mpi.stepping.nonlinear import solve, solve_long_step
from qce_mpi.stepping.passes import Passes
from qce_mpi.stepping.predictor import Prediction, first_guess
from qce_mpi.stepping.programs import StepArrays
from qce_mpi.stepping.settings import Settings
from qce_mpi.stepping.shifts import Curvatures, Fit
from qce_mpi.stepping.solvers import Move, Solver, stay
from qce_mpi.stepping.state import Progress
from qce_mpi.stepping.tolerances import Goal
from qce_mpi.stepping.workspace import Workspace

_MOST_ROUNDS = 3  # of a long step's solve
_NO_FALL = "its energy did not fall"
_MOBILITY_ROUNDING = {True: 1e-6, False: 1e-14}  # by whether the step is in single precision


class Solution(NamedTuple):
    evaluation: Evaluation
    reading: Reading
    is_single: bool

    @property
    def work(self) -> float:
        return self.evaluation.work + self.reading.work

    @property
    def has_negative_mobility(self) -> bool:
        return self.evaluation.mobility_deficit < -_MOBILITY_ROUNDING[self.is_single]


class Failure(NamedTuple):
    cause: str


class _Tools(NamedTuple):
    equation: Equation
    solver: Solver


class Attempts:
    def __init__(self, passes: Passes, workspace: Workspace, settings: Settings) -> None:
        self._passes, self._workspace, self._settings = passes, workspace, settings
        self._method = METHODS[settings.method]
        self._symmetrise = Symmetriser(passes.transform.layout)
        self._tools: dict[np.dtype, _Tools] = {}
        self._at_points: _Tools | None = None  # whose old operands are the state's
        self._curvatures = Curvatures([], {}, {}, [])
        self._is_symmetric = False
        self.iterations: Counter[np.dtype] = Counter()

    def solve(
        self, progress: Progress, proposal: Proposal, prediction: Prediction, goal: Goal
    ) -> Solution | Failure:
        """A failure in single precision is noted in `progress`."""
        first_goal = choice.single_goal(self._passes.problem, progress, goal, proposal.dt)
        if self._settings.allows_single and first_goal is not None:
            found = self._solve_in(SINGLE, proposal, prediction, first_goal)
            if isinstance(found, Solution) and choice.may_stand(
                progress.energy, found.evaluation, found.reading
            ):
                return found
            progress.caution = choice.after_failure(progress.caution, progress.step)
        return self._solve_in(DOUBLE, proposal, prediction, goal)

    def solve_long_step(
        self,
        progress: Progress,
        proposal: Proposal,
        prediction: Prediction,
        goal: Goal,
        pull: float,
    ) -> Solution | Failure:
        """The solve is unfinished, so its result is checked afterwards.

        One that fails goes on to a tighter goal, and the filter is then left out.
        """
        single_goal = choice.single_goal(self._passes.problem, progress, goal, proposal.dt)
        is_single = self._settings.allows_single and single_goal is not None
        precision = SINGLE if is_single else DOUBLE
        equation, solver, move = self._begin(precision, proposal, prediction)
        for _ in range(_MOST_ROUNDS):
            outcome = solve_long_step(equation, solver, goal, move, pull)
            self.iterations[precision] += outcome.iterations
            if outcome.failure is not None:
                return Failure(outcome.failure)
            found = Solution(outcome.evaluation, equation.review_last_move(), is_single)
            if (flaw := self._flaw(found, progress, goal)) is None:
                return found
            goal, pull, move = goal._replace(share_of_change=goal.share_of_change / 3), 0.0, stay
        if is_single and flaw == _NO_FALL:
            progress.caution = choice.after_failure(progress.caution, progress.step)
        return Failure(flaw)

    def _flaw(self, found: Solution, progress: Progress, goal: Goal) -> str | None:
        """Why a long step may not be accepted, if so."""
        reading = found.reading
        if not math.isfinite(reading.energy):
            return "the energy is NaN or infinite"
        if found.has_negative_mobility:
            return "the mobility turned negative (keep it from doing so, as in max(0, 1 - u^2))"
        if overshoots(self._passes.problem, self._curvatures, reading.curvatures):
            return "it overshot to where the energy is far more concave"
        least_fall = choice.least_fall(reading) if found.is_single else -goal.energy_noise
        return None if progress.energy + found.work - reading.energy >= least_fall else _NO_FALL

    def accept(self, solution: Solution, energy_before: float, pull: float) -> Reading:
        """Make the solution that was found last the state, filtered if that may be.

        The midpoint rule flips what it does not resolve at every step, and never damps it. A pull
        towards the prediction does. It stands only if half of the dissipation survives it.
        """
        assert self._at_points is not None
        (equation, solver), found, reading = self._at_points, solution.evaluation, solution.reading
        if pull:
            # The state goes to the points again in any case, so the last residual is put to use.
            filtered = equation.review_filtered(solver.improve(found.square, found.products), pull)
            if filtered.energy <= energy_before + solution.work - found.dissipation / 2:
                reading = filtered
        is_filtered = reading is not solution.reading
        equation.accept(is_filtered)
        if solution.is_single and self._settings.filters and self._settings.change is None:
            if not is_filtered:  # An iterate's operands are not the state's to the last bit.
                self._at_points = None
        self._curvatures, self._is_symmetric = reading.curvatures, False
        return reading

    def _solve_in(
        self, precision: np.dtype, proposal: Proposal, prediction: Prediction, goal: Goal
    ) -> Solution | Failure:
        equation, solver, move = self._begin(precision, proposal, prediction)
        outcome = solve(equation, solver, goal, move)
        self.iterations[precision] += outcome.iterations
        if outcome.failure is not None:
            return Failure(outcome.failure)
        reading = equation.review()
        if not math.isfinite(reading.energy):
            return Failure("the energy is NaN or infinite")
        return Solution(outcome.evaluation, reading, is_single=precision == SINGLE)

    def _begin(
        self, precision: np.dtype, proposal: Proposal, prediction: Prediction
    ) -> tuple[Equation, Solver, Move]:
        """With the move to the first guess."""
        equation, solver = self._take_up(precision)
        problem = self._passes.problem
        shifts = [self._method.shifts(problem, *pair) for pair in enumerate(self._curvatures.own)]
        guess = first_guess(prediction, self._curvatures, self._settings)
        move = equation.begin(proposal, Fit.of(self._curvatures, shifts), prediction, guess)
        equation.draw_noise(self._curvatures)
        return equation, solver, move

    def _take_up(self, precision: np.dtype) -> _Tools:
        if precision not in self._tools:
            self._tools[precision] = self._make_tools(precision)
        tools, state = self._tools[precision], self._passes.state
        if self._at_points is not tools:
            self._curvatures, self._at_points = tools.equation.take_up().curvatures, tools
        # Only now: the points of an unbroken run come from the spectrum as it was accepted.
        if not self._is_symmetric:
            self._symmetrise(state.spectrum)
            for change in (state.last_change, state.earlier_change)[: self._passes.tableau.stages]:
                self._symmetrise(change)
            self._is_symmetric = True
        return tools

    def _make_tools(self, precision: np.dtype) -> _Tools:
        arrays = self._workspace.solve(precision)
        points, state = self._workspace.points(precision), self._passes.state.spectrum
        spectra = Spectra(
            state,
            arrays["unknowns"],
            mu=arrays.get("mu"),
            noise=arrays.get("noise"),
            old=arrays.get("old"),
        )
        own = StepArrays([points["first"], points["second"]], points["stages"], spectra)
        equation = Equation(self._passes, own, self._settings)
        return _Tools(equation, self._method.solver(arrays, self._settings, precision))
