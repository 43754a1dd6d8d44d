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
_RETRIES_IN_SINGLE = 2  # of a long step
_NO_FALL, _NOT_FINITE = "its energy did not fall", "the energy is NaN or infinite"
_MOBILITY_ROUNDING = {True: 1e-6, False: 1e-14}  # by whether the step is in single precision


class Step(NamedTuple):
    """What is to be solved."""

    proposal: Proposal
    prediction: Prediction
    goal: Goal
    pull: float  # the filter's share of the way to the prediction
    rejections: int  # of longer steps from the same state


class Solution(NamedTuple):
    evaluation: Evaluation
    reading: Reading
    is_single: bool
    is_filtered: bool  # The reading is then of the solution after a last move and the filter.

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

    @property
    def reopenings(self) -> int:
        return sum(tools.equation.reopenings for tools in self._tools.values())

    def solve(self, progress: Progress, step: Step) -> Solution | Failure:
        """A failure in single precision is noted in `progress`."""
        first_goal = choice.single_goal(self._passes.problem, progress, step.goal, step.proposal.dt)
        is_single = self._settings.allows_single and first_goal is not None
        if self._settings.change is not None:
            found = self._solve_long_step(SINGLE if is_single else DOUBLE, progress, step)
            # Most failures come from one event, and a shorter step mends them.
            is_stubborn = found == Failure(_NO_FALL) or step.rejections >= _RETRIES_IN_SINGLE
            if is_single and isinstance(found, Failure) and is_stubborn:
                progress.precision = choice.after_failure(progress.precision, progress.step)
            return found
        if is_single:
            found = self._solve_in(SINGLE, progress, step._replace(goal=first_goal or step.goal))
            if isinstance(found, Solution) and choice.may_stand(
                progress.energy, found.evaluation, found.reading, found.is_filtered
            ):
                return found
            progress.precision = choice.after_failure(progress.precision, progress.step)
        return self._solve_in(DOUBLE, progress, step)

    def accept(self, solution: Solution) -> None:
        """Make the solution that was found last the state."""
        assert self._at_points is not None
        self._at_points.equation.accept(solution.is_filtered)
        self._curvatures, self._is_symmetric = solution.reading.curvatures, False

    def measure_last_change(self) -> Reading:
        assert self._at_points is not None
        return self._at_points.equation.measure_last_change()

    def _solve_in(self, precision: np.dtype, progress: Progress, step: Step) -> Solution | Failure:
        """The midpoint rule flips what it does not resolve at every step, and never damps it. A
        pull towards the prediction does. It stands only if half of the dissipation survives it."""
        equation, solver, move = self._begin(precision, step)
        last, iterations, failure = solve(equation, solver, step.goal, move)
        self.iterations[precision] += iterations
        if failure is not None:
            return Failure(failure)
        if step.pull:
            # The state goes to the points again in any case, so the last residual is put to use.
            equation.move(solver.improve(last.square, last.products), step.pull)
            found = Solution(last, equation.review_last_move(), precision == SINGLE, True)
            if found.reading.energy <= progress.energy + found.work - last.dissipation / 2:
                return found
        found = Solution(last, equation.review(), precision == SINGLE, is_filtered=False)
        return found if math.isfinite(found.reading.energy) else Failure(_NOT_FINITE)

    def _solve_long_step(
        self, precision: np.dtype, progress: Progress, step: Step
    ) -> Solution | Failure:
        """The solve is unfinished, so its result is checked afterwards.

        One that fails goes on to a tighter goal, and the filter is then left out.
        """
        equation, solver, move = self._begin(precision, step)
        goal, pull, flaw = step.goal, step.pull, ""
        for _ in range(_MOST_ROUNDS):
            last, iterations, failure = solve_long_step(equation, solver, goal, move, pull)
            self.iterations[precision] += iterations
            if failure is not None:
                return Failure(failure)
            found = Solution(last, equation.review_last_move(), precision == SINGLE, True)
            if not (flaw := self._flaw(found, progress, goal)):
                return found
            goal, pull, move = goal._replace(share_of_change=goal.share_of_change / 3), 0.0, stay
        return Failure(flaw)

    def _flaw(self, found: Solution, progress: Progress, goal: Goal) -> str:
        """Why a long step may not be accepted, if so."""
        reading = found.reading
        if not math.isfinite(reading.energy):
            return _NOT_FINITE
        if found.has_negative_mobility:
            return "the mobility turned negative (keep it from doing so, as in max(0, 1 - u^2))"
        if overshoots(self._passes.problem, self._curvatures, reading.curvatures):
            return "it overshot to where the energy is far more concave"
        least_fall = choice.least_fall(reading) if found.is_single else -goal.energy_noise
        return "" if progress.energy + found.work - reading.energy >= least_fall else _NO_FALL

    def _begin(self, precision: np.dtype, step: Step) -> tuple[Equation, Solver, Move]:
        """With the move to the first guess."""
        equation, solver = self._take_up(precision)
        problem = self._passes.problem
        shifts = [self._method.shifts(problem, *pair) for pair in enumerate(self._curvatures.own)]
        guess = first_guess(step.prediction, self._curvatures, self._settings)
        fit = Fit.of(self._curvatures, shifts)
        aims = [(self._settings.change or 0.0) * scale for scale in step.goal.scales]
        move = equation.begin(step.proposal, fit, step.prediction, guess, aims)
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
        unknowns, single = arrays["unknowns"], arrays.get("single")
        old = single if precision == SINGLE else None
        spectra = Spectra(state, unknowns, mu=arrays.get("mu"), noise=arrays.get("noise"), old=old)
        # A long step's solve may go on from its filtered X.
        filtered = unknowns if single is None or self._settings.change is not None else single
        own = StepArrays([points["first"], points["second"]], points["stages"], spectra, filtered)
        equation = Equation(self._passes, own, self._settings)
        return _Tools(equation, self._method.solver(arrays, self._settings, precision))
