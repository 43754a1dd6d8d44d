"""The equation of one QCE step, in one precision."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from qce_mpi.stepping.control import Proposal
from qce_mpi.stepping.gauge import Reading
from qce_mpi.stepping.passes import Passes
from qce_mpi.stepping.predictor import Prediction, Weights
from qce_mpi.stepping.programs import StepArrays, StepPrograms
from qce_mpi.stepping.settings import Settings
from qce_mpi.stepping.shifts import Curvatures, Fit
from qce_mpi.stepping.solvers import Move, Witnesses


class Evaluation(NamedTuple):
    """Global values at a candidate for the new state."""

    residual: float  # the RMS of T(X) - X, relative to the fields' scales
    dissipation: float
    work: float  # of sources and noise
    imbalance: float  # E_new - E_old + dissipation - work, which vanishes with the residual
    mobility_deficit: float  # the mean of min(M, 0), relative to the flat state's
    square: float  # the residual's product with itself, as the solver weighs it
    products: list[float]  # and with each witness
    squares: list[float]  # of each unknown's residual
    squared_changes: list[float]  # of each unknown; only a long step measures them

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.square + self.dissipation + self.imbalance + sum(self.products))


class Equation:
    """(u1 - u0) / dt = div(M grad mu), where mu is the discrete gradient of E from u0 to u1.

    Since E(u1) - E(u0) = (mu, u1 - u0) exactly, a solution dissipates dt (M grad mu, grad mu).
    The unknown X is the change, so that its rounding is small beside the state's own digits.
    With two stages each has such an equation, and the dissipation is their weighted sum.
    """

    def __init__(self, passes: Passes, arrays: StepArrays, settings: Settings) -> None:
        self._passes, self._state, problem = passes, passes.state, passes.problem
        self._points, self._energy_unit = (
            problem.grid.size,
            problem.grid.volume * problem.energy_unit,
        )
        self._programs = StepPrograms(passes, arrays, settings)
        self._unknowns = range(len(arrays.spectra.unknowns))
        # Otherwise the last iteration leaves the candidate's own operands at the points.
        self._reopens = settings.reopens or passes.tableau.stages > 1
        self.reopenings = 0  # how often a candidate has gone to the points after its solve
        self._turn = 0  # which of the two arrays of operands holds the old state's

    def take_up(self) -> Reading:
        """Find the state's operands at the points, where the last step has not left them.

        Only the reading's curvatures are measured.
        """
        self._passes.surroundings.set_times(self._state.progress.time, self._state.progress.time)
        self._programs.opening_state(None)()
        self._programs.keeping(self._turn)()
        return self._passes.gauge.read()

    def begin(
        self,
        proposal: Proposal,
        fit: Fit,
        prediction: Prediction,
        guess: Weights,
        aims: Sequence[float],
    ) -> Move:
        """Set up a step, and return the move to its first guess. `aims` are the limiter's."""
        programs, now = self._programs, self._state.progress
        self._passes.surroundings.set_times(now.time, proposal.time)
        programs.preconditioner.update(proposal.dt, fit)
        if programs.limiter is not None:
            programs.limiter.update(fit.minima, fit.own, aims)
        programs.prediction_weights[:], programs.guess_weights[:] = prediction.weights, guess
        return programs.first_guess()

    def draw_noise(self, curvatures: Curvatures) -> None:
        """For the step that has begun, if the model has any."""
        programs = self._programs
        if programs.noise is not None:
            step = self._state.progress.step
            programs.noise.prepare(step, programs.preconditioner.rates, curvatures)
            programs.drawing_noise(self._turn)()

    def evaluate(self, move: Move, witnesses: Witnesses) -> Evaluation:
        """Move X, and find its residual, with one reduction."""
        self.move(move)
        self._programs.crossing_points(self._turn)()
        self._programs.closing(witnesses)()
        return self._evaluation(witnesses)

    def move(self, move: Move, pull: float | None = None) -> None:
        """Move X, and send it on its way to the points.

        With a `pull` towards the prediction it is the step's last, for `review_last_move`.
        """
        programs = self._programs
        if pull is None:
            programs.opening((move, None))()
        else:
            programs.pull[0] = pull
            programs.opening((move, programs.candidate(is_filtered=True)))()

    def evaluate_and_move(
        self, witnesses: Witnesses, move: Move, pull: float | None = None
    ) -> Evaluation:
        """Find the residual of the X that is on its way, and `move` in the same pass."""
        programs, filtered = self._programs, None
        if pull is not None:
            programs.pull[0], filtered = pull, programs.candidate(is_filtered=True)
        programs.crossing_points(self._turn)()
        programs.reopening((witnesses, move, filtered))()
        return self._evaluation(witnesses)

    def review_last_move(self) -> Reading:
        """Of the candidate that is on its way to the points."""
        self.reopenings += 1
        self._programs.comparing(1 - self._turn)()
        return self._passes.gauge.read()

    def _evaluation(self, witnesses: Witnesses) -> Evaluation:
        programs = self._programs
        sums = programs.sums.collect(self._passes.team)
        squares = [sums["square", unknown] for unknown in self._unknowns]
        rates, sources = programs.preconditioner.rates, self._passes.problem.sources
        supply = (
            sum(float(rates[field]) * sums["supply", field] for field in sources) / self._points
        )
        return Evaluation(
            residual=math.sqrt(sum(squares)),
            dissipation=self._energy_unit * (sums["outflow"] + supply),
            work=self._energy_unit * (sums["noise"] + supply),
            imbalance=self._energy_unit * sums["imbalance"],
            mobility_deficit=sums["deficit"] / self._points,
            square=sums["weighted square"] if witnesses.weighs_by_diagonal else sum(squares),
            squares=squares,
            squared_changes=[sums.get(("change", unknown), 0.0) for unknown in self._unknowns],
            products=[sums[place] for place in range(len(witnesses.arrays))],
        )

    def review(self) -> Reading:
        """Of the candidate that was evaluated last."""
        programs = self._programs
        programs.measuring(programs.candidate())()
        if self._reopens:
            programs.opening_state(programs.candidate())()
            return self.review_last_move()
        programs.surveying(1 - self._turn)()
        return self._passes.gauge.read()

    def accept(self, is_filtered: bool) -> None:
        """Make the candidate the state."""
        state = self._state
        self._programs.accepting(self._programs.candidate(is_filtered))()
        state.last_change, state.earlier_change = state.earlier_change, state.last_change
        self._turn = 1 - self._turn

    def measure_last_change(self) -> Reading:
        """Just after `accept`. Only the reading's `changes` are measured."""
        self._programs.summing_changes(self._turn)()
        return self._passes.gauge.read()
