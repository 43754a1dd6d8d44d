"""Advances a state by whole steps: predict, solve, judge, and only then change the state."""

import copy
import math
from typing import NoReturn

import numpy as np

from qce_mpi.errors import SolverError
from qce_mpi.model.model import Model
from qce_mpi.parallel.team import shared
from qce_mpi.spectral.grid import Array
from qce_mpi.spectral.tiled import clear_unused_entries
from qce_mpi.spectral.transform import Transform
from qce_mpi.stepping import precision
from qce_mpi.stepping.attempts import Attempts, Failure, Solution, Step
from qce_mpi.stepping.audit import discrepancy
from qce_mpi.stepping.control import Proposal, make_controller
from qce_mpi.stepping.exact import Exact, Visitor
from qce_mpi.stepping.gauge import Reading
from qce_mpi.stepping.passes import Passes
from qce_mpi.stepping.predictor import Prediction, by_last_stages, by_parabola, standing_still
from qce_mpi.stepping.problem import pose
from qce_mpi.stepping.settings import Settings
from qce_mpi.stepping.state import ControllerState, PrecisionState, Progress, State, StepRecord
from qce_mpi.stepping.tolerances import change_scales, error_scales, step_goal
from qce_mpi.stepping.workspace import Needs, Workspace

_PREDICTORS = {2: by_parabola, 4: by_last_stages}
_MOST_REJECTIONS = 40
_SHORTEST_STEP = 1e-11  # after a switch, as a share of the time, which could not count much less
# In shares of the error: 1 would cancel the leading error in time, and 13/8 a pure flip.
_FILTER_STRENGTH = 1.6


class UnsolvedStepError(SolverError):
    """Every rank raises it, so they can look for its cause together."""


class Integrator:
    """Fill `fields()` and call `begin`, or fill the state's arrays as well, from a checkpoint.

    With `keeps_fields` they have memory of their own, and outlast a step that fails.
    """

    def __init__(
        self,
        transform: Transform,
        model: Model,
        settings: Settings,
        progress: Progress,
        keeps_fields: bool = False,
    ) -> None:
        layout = transform.layout
        self._tiling, self._is_long = layout.tiling, settings.change is not None
        self.problem, self._settings = pose(model, layout.grid, progress), settings
        workspace = Workspace(Needs(layout.tiling, self.problem.split, settings))
        self.state = State(progress, **workspace.state())
        passes = Passes(self.problem, transform, self.state, settings, workspace)
        borrowed, is_noisy = workspace.fields(), model.temperature > 0
        self._predict = standing_still if is_noisy else _PREDICTORS[settings.order]
        self._exact = Exact(passes, np.zeros(borrowed.shape) if keeps_fields else borrowed)
        self._keeps_fields, self._fields_are_current = keeps_fields, True
        self._attempts = Attempts(passes, workspace, settings)
        self._controller = make_controller(settings, self.problem.fastest_rate)
        self.iterations = self._attempts.iterations  # so far, by precision

    def fields(self) -> Array:
        """This rank's blocks, shaped (field, x, ...), until the next step. Collective."""
        if not self._fields_are_current:
            self._exact.fill_fields()
            self._fields_are_current = True
        return self._exact.fields

    def visit_points(self, visitor: Visitor) -> None:
        """Show it the state's operands, a chunk of this rank's points at a time. Collective."""
        self._exact.visit_points(visitor)

    def begin(self) -> None:
        progress = self.state.progress
        self._exact.fill_spectrum()
        self._take_over(self._exact.reading(progress.time))

    def resume(self) -> str | None:
        """Go on from the arrays of a checkpoint, whichever release wrote them.

        Returns what it reports wrongly of its own fields, if anything. The fields then count.
        """
        state, progress = self.state, self.state.progress
        for spectra in (state.spectrum, state.last_change, state.earlier_change):
            clear_unused_entries(self._tiling, spectra)
        reading = self._exact.reading_of_fields(progress.time)
        found = discrepancy(self.problem, progress, reading)
        if found is not None:
            self._take_over(reading)
            progress.controller, progress.precision = (
                ControllerState(progress.controller.next_dt),
                PrecisionState(),
            )
            for moments, field, spread in zip(
                progress.fields, self.problem.fields, reading.spreads, strict=True
            ):
                moments.spread = field.unit * spread
                moments.widest_spread = max(moments.initial_spread, moments.spread)
        return found

    def _take_over(self, reading: Reading) -> None:
        progress = self.state.progress
        progress.energy, progress.elastic_energy = reading.energy, reading.elastic_energy
        for moments, mass in zip(progress.fields, reading.masses, strict=True):
            moments.mass = mass

    def audit(self) -> str | None:
        """What the steps report wrongly of the fields at the points, if anything. Collective."""
        self.fields()
        progress = self.state.progress
        return discrepancy(self.problem, progress, self._exact.reading_of_fields(progress.time))

    def record(self) -> StepRecord:
        """Of the state alone, as if no step had led to it."""
        now = self.state.progress
        return StepRecord(
            step=now.step,
            time=now.time,
            dt=0.0,
            energy=now.energy,
            mass=now.fields[0].mass,
            dissipation=0.0,
            iterations=0,
            residual=0.0,
            rejections=0,
            transforms=0,
            filtered=0.0,
            work=0.0,
            elastic_energy=now.elastic_energy,
        )

    def step(self, target: float, is_at_switch: bool = False) -> StepRecord:
        """One accepted step, no further than `target`. A failure leaves the state as it was."""
        controller, iterations_before = self._controller, self.iterations.total()
        reopenings_before = self._attempts.reopenings
        now = copy.copy(self.state.progress)
        if is_at_switch:  # The steps before a switch say nothing of those after it.
            first_dt = controller.propose(ControllerState(), 0.0, math.inf).dt
            now.controller = ControllerState(next_dt=max(first_dt, _SHORTEST_STEP * now.time))
            now.last_dt = now.earlier_dt = 0.0
        self._fields_are_current &= self._keeps_fields
        for rejections in range(_MOST_REJECTIONS):
            proposal = controller.propose(now.controller, now.time, target)
            prediction = self._predict(now, proposal.dt)
            goal = step_goal(self._settings, self.problem, now, proposal.dt, controller.tolerance)
            pull = _FILTER_STRENGTH * (prediction.error_share or 0.0) * self._settings.filters
            found = self._attempts.solve(now, Step(proposal, prediction, goal, pull, rejections))
            if isinstance(found, Failure):
                if (pace := controller.back_off(proposal.dt)) is None:
                    break
                now.controller = pace
                continue
            if self._is_long:
                error: float | None = self._typical_change(found.reading)
            else:
                must_be_small = is_at_switch and proposal.dt > _SHORTEST_STEP * now.time
                error = self._error(found, prediction, must_be_small)
            stands, now.controller = controller.judge(now.controller, proposal.dt, error)
            if not stands:
                continue
            if proposal.time <= now.time:
                break
            filtered = self._filtered_energy(found)
            self._accept(now, proposal, found, is_at_target=proposal.time == target)
            iterations = self.iterations.total() - iterations_before
            reopenings = self._attempts.reopenings - reopenings_before
            return self.record()._replace(
                dt=proposal.dt,
                dissipation=found.evaluation.dissipation,
                iterations=iterations,
                residual=found.evaluation.residual,
                rejections=rejections,
                transforms=self._transforms(iterations, reopenings),
                work=found.work,
                filtered=filtered,
            )
        self._give_up(found, proposal)

    def _error(self, found: Solution, prediction: Prediction, must_be_small: bool) -> float | None:
        scales = error_scales(self.problem, self.state.progress, self._controller.tolerance)
        distance, length = (
            math.hypot(*(size / scale for size, scale in zip(sizes, scales, strict=True)))
            for sizes in (found.reading.distances, found.reading.lengths)
        )
        if must_be_small:  # The rates after a switch may be far above those of the start.
            return length**2
        return prediction.error(distance, length)

    def last_typical_change(self) -> float:
        """Of the step that has just been accepted, as long steps measure it. Collective."""
        return self._typical_change(self._attempts.measure_last_change())

    def _typical_change(self, reading: Reading) -> float:
        """Of all fields together, each over its scale."""
        scales = change_scales(self.problem, self.state.progress, self._controller.tolerance)
        sizes = squares = 0.0
        for (size, square), scale in zip(reading.changes, scales, strict=True):
            sizes += size / scale
            squares += square / scale**2
        return squares / sizes if sizes else 0.0

    def _transforms(self, iterations: int, reopenings: int) -> int:
        split, stages = self.problem.split, self._settings.tableau.stages
        reopening = reopenings * (len(split.operands) + 2 * len(split.carried))
        return 2 * iterations * stages * sum(split.trips) + reopening + len(split.noise_operands)

    def _filtered_energy(self, found: Solution) -> float:
        """What the last move and the filter removed, by the solve's own energy identity."""
        if not found.is_filtered:
            return 0.0
        last = found.evaluation
        unfiltered = self.state.progress.energy + found.work - last.dissipation + last.imbalance
        return unfiltered - found.reading.energy

    def _accept(
        self, now: Progress, proposal: Proposal, found: Solution, is_at_target: bool
    ) -> None:
        evaluation, reading, is_single = found.evaluation, found.reading, found.is_single
        if found.has_negative_mobility:
            how = " (its matrix indefinite)" * bool(self.problem.model.cross_mobilities)
            raise shared(
                SolverError(
                    f"The mobility turned negative{how} in the step from t = {now.time:.6g}, so "
                    "the energy could rise. Keep it from doing so, as in max(0, 1 - u^2); "
                    "`restart` with --out and --set goes on with another mobility."
                )
            )
        self._attempts.accept(found)
        self._fields_are_current = False
        now.step, now.time = now.step + 1, proposal.time
        now.last_dt, now.earlier_dt = proposal.dt, now.last_dt
        now.precision = precision.after_step(now.precision, evaluation, reading, is_single)
        for index, (moments, field) in enumerate(zip(now.fields, self.problem.fields, strict=True)):
            moments.spread = field.unit * reading.spreads[index]
            moments.widest_spread = max(moments.widest_spread, moments.spread)
            moments.mass = reading.masses[index]
        # Results are read at a target, and the next step may be too short to hide any noise.
        exact = reading
        if is_single and (is_at_target or not precision.energy_is_accurate(reading)):
            exact = self._exact.reading(now.time)
        now.energy, now.elastic_energy = exact.energy, exact.elastic_energy
        now.lowest_argument = min(now.lowest_argument, reading.lowest_argument)
        self.state.progress = now

    def _give_up(self, found: Solution | Failure, proposal: Proposal) -> NoReturn:
        now, cause = self.state.progress, "its error could not be brought within time.tolerance"
        cause = "its change could not be brought near time.change" if self._is_long else cause
        cause = found.cause if isinstance(found, Failure) else cause
        raise shared(
            UnsolvedStepError(
                f"Step {now.step + 1} failed at t = {now.time:.6g} with dt = {proposal.dt:.3g}: "
                f"{cause}. {self._controller.remedy}."
            )
        )
