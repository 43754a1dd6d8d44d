"""Advances a state by whole steps: predict, solve, judge, and only then change the state."""

import math
from typing import NoReturn

import numpy as np
from numpy.typing import NDArray

from qce_mpi.errors import SolverError
from qce_mpi.model.model import Model
from qce_mpi.model.scales import find_scales
from qce_mpi.parallel.team import shared
from qce_mpi.spectral.grid import Array
from qce_mpi.spectral.symmetry import Symmetriser
from qce_mpi.spectral.transform import Transform
from qce_mpi.stepping.control import AdaptiveSteps, FixedSteps, Proposal
from qce_mpi.stepping.diagonal import fastest_rate, fitted_shifts, linear_shifts
from qce_mpi.stepping.midpoint import Evaluation, Midpoint
from qce_mpi.stepping.modes import mode_kernels
from qce_mpi.stepping.nonlinear import Outcome, solve
from qce_mpi.stepping.predictor import Prediction, predict
from qce_mpi.stepping.settings import Settings
from qce_mpi.stepping.solvers import Anderson, Mann, Solver
from qce_mpi.stepping.state import Progress, State, StepRecord
from qce_mpi.stepping.tolerances import error_scale, step_goal

_MOST_REJECTIONS = 40


class Integrator:
    """Fill `state`, then call `start`."""

    def __init__(
        self, transform: Transform, model: Model, settings: Settings, progress: Progress
    ) -> None:
        layout = transform.layout
        self.progress, self._settings = progress, settings
        self._transform, self._team, self._grid = transform, layout.team, layout.grid
        self.scales = find_scales(model, progress.mean, progress.initial_spread)
        unit = self._unit = self.scales.field
        self.equation = Midpoint(transform, model, self.scales.flat, unit)
        self._kernels = mode_kernels(self._team)
        self._symmetrise = Symmetriser(layout)
        size = self.equation.old.size
        self._last, self._earlier = np.zeros((2, *self.equation.old.shape), np.float32)
        self._solver: Solver = (
            Mann(self._kernels, size, settings.omega)
            if settings.method == "mann"
            else Anderson(self._kernels, size, settings.depth, unit)
        )
        self._controller: FixedSteps | AdaptiveSteps
        if settings.dt is not None:
            self._controller = FixedSteps(settings.dt)
        else:
            # The midpoint rule does not damp what it does not resolve, so begin with every mode
            # resolved. The step then doubles as fast as the stiff ones die out.
            first = settings.tolerance ** (1 / 3) / fastest_rate(self._grid, self.scales)
            self._controller = AdaptiveSteps(settings.tolerance, first, settings.max_dt or math.inf)

    @property
    def state(self) -> State:
        """The arrays are the integrator's own, and change places at every step."""
        return State(self.progress, self.equation.u, self.equation.old, self._last, self._earlier)

    @property
    def spectrum(self) -> NDArray:
        return self.equation.as_spectrum(self.equation.old)

    def start(self, from_field: bool) -> StepRecord:
        """Complete the state. With only its field given, also find its spectrum and energy."""
        equation, progress = self.equation, self.progress
        if from_field:
            self._transform.forward(equation.u, self.spectrum)
            self._transform.release()
        equation.restore_derivatives()
        if from_field:
            equation.new[...] = equation.old
            found = equation.evaluate(*self._solver.destination())
            progress.energy, progress.mass = found.energy, found.mass
        return self._record(0.0, 0.0, 0, 0.0, 0, 0)

    def step(self, target: float) -> StepRecord:
        """One accepted step, no further than `target`. A failure leaves the state as it was."""
        progress = self.progress
        proposed = progress.next_dt, progress.dt_ceiling
        try:
            return self._step(target)
        except SolverError:
            progress.next_dt, progress.dt_ceiling = proposed
            raise

    def _step(self, target: float) -> StepRecord:
        equation, progress, controller = self.equation, self.progress, self._controller
        transforms_before, iterations = self._transform.count, 0
        self._symmetrise(self.spectrum)
        shifts = (
            linear_shifts(equation.split, self.scales.flat)
            if self._settings.method == "mann"
            else fitted_shifts(equation.split, self.scales, self._grid, *equation.stiffness())
        )
        equation.shifts[:] = shifts
        for rejections in range(_MOST_REJECTIONS):
            proposal = controller.propose(progress, target)
            prediction = predict(progress, proposal.dt)
            outcome = self._attempt(proposal.dt, prediction)
            iterations += outcome.iterations
            if outcome.failure is not None:
                if isinstance(controller, FixedSteps):
                    self._give_up(
                        outcome, proposal, "Lower time.dt, or remove it to adapt the steps"
                    )
                controller.back_off(progress, proposal.dt)
                continue
            distance, spread = self._measure(prediction)
            if isinstance(controller, AdaptiveSteps):
                share = prediction.error_share
                allowed = controller.tolerance * error_scale(self.scales, progress)
                error = None if share is None else share * distance / allowed
                if not controller.judge(progress, proposal.dt, error):
                    continue
            if proposal.time <= progress.time:
                break
            found = outcome.evaluation
            self._accept(proposal, found, spread)
            transforms = self._transform.count - transforms_before
            return self._record(
                proposal.dt, found.dissipation, iterations, found.residual, rejections, transforms
            )
        self._give_up(
            outcome,
            proposal,
            "No smaller step helped. Check that the tolerances are above round-off, that the "
            "energy is bounded below, and that the grid resolves the interface",
        )

    def _attempt(self, dt: float, prediction: Prediction) -> Outcome:
        equation = self.equation
        equation.dt = dt
        self._kernels.extrapolate(
            equation.new.size, equation.new, equation.old, *self._extrapolation(prediction)
        )
        self._symmetrise(equation.as_spectrum(equation.new))
        self._team.stopwatch.charge("kernels")

        goal = step_goal(self._settings, self.scales, self.progress, dt, self._grid.volume)
        return solve(equation, self._solver, goal, self._team.stopwatch)

    def _extrapolation(self, prediction: Prediction) -> tuple[NDArray, NDArray, float, float]:
        unit = self._unit
        return self._last, self._earlier, unit * prediction.last, unit * prediction.earlier

    def _measure(self, prediction: Prediction) -> Array:
        """The candidate's RMS distance from the prediction, and its standard deviation."""
        equation, sums = self.equation, np.zeros(2)
        self._kernels.measure(
            *equation.tables, equation.new, equation.old, *self._extrapolation(prediction), sums
        )
        self._team.stopwatch.charge("kernels")
        return np.sqrt(self._team.sum(sums))

    def _accept(self, proposal: Proposal, found: Evaluation, spread: float) -> None:
        equation, progress = self.equation, self.progress
        if found.mobility_deficit < -1e-14 * self.scales.flat.mobility:
            raise shared(
                SolverError(
                    f"The mobility turned negative in the step from t = {progress.time:.6g}, so "
                    "the energy could rise. Keep it from doing so, as in max(0, 1 - u^2); "
                    "`restart` with --out and --set goes on with another mobility."
                )
            )
        self._last, self._earlier = self._earlier, self._last
        self._kernels.difference(
            equation.new.size, equation.new, equation.old, self._last, self._unit
        )
        self._team.stopwatch.charge("kernels")
        equation.accept()
        progress.step += 1
        progress.time, progress.spread = proposal.time, float(spread)
        progress.energy, progress.mass = found.energy, found.mass
        progress.last_dt, progress.earlier_dt = proposal.dt, progress.last_dt

    def _record(
        self, dt: float, loss: float, iterations: int, residual: float, rejected: int, work: int
    ) -> StepRecord:
        now = self.progress
        return StepRecord(
            *(now.step, now.time, dt, now.energy, now.mass),
            *(loss, iterations, residual / self._unit, rejected, work),
        )

    def _give_up(self, outcome: Outcome, proposal: Proposal, remedy: str) -> NoReturn:
        cause = outcome.failure or "its error could not be brought within time.tolerance"
        raise shared(
            SolverError(
                f"Step {self.progress.step + 1} failed at t = {self.progress.time:.6g} with "
                f"dt = {proposal.dt:.3g}: {cause}. {remedy}."
            )
        )
