"""Iterates on X = T(X) until it is solved, or plainly will not be.

Every branch depends on reduced values only, so all ranks take the same.
"""

import math
from typing import NamedTuple, Protocol

from qce_mpi.solvers.convergence import ConvergenceCriteria, Evaluation
from qce_mpi.solvers.solver import InnerProducts, Solver, Update, keep

_DIVERGED = 1e4  # A residual of so many times the best one so far has diverged.
_MOST_BACKTRACKS = 12  # They are counted in a row.


class FixedPointEquation(Protocol):
    """It holds X. An update that `is_last` ends the solve, and is followed by no evaluation."""

    def update(self, update: Update, is_last: bool = False) -> None: ...

    def evaluate(
        self, products: InnerProducts, then: Update | None = None, is_last: bool = False
    ) -> Evaluation:
        """Find the residual of X, and `then` update X in the same pass."""


class Outcome(NamedTuple):
    evaluation: Evaluation
    iterations: int
    failure: str | None = None


def iterate(equation: FixedPointEquation, solver: Solver, criteria: ConvergenceCriteria) -> Outcome:
    """Begin from the equation's present X, and leave it with the X that was evaluated last."""
    solver.restart()
    first, best = 0.0, math.inf
    best_iteration = backtracks = 0
    for count in range(1, criteria.iterations + 1):
        evaluation = equation.evaluate(solver.inner_products)
        if not evaluation.is_finite:
            backtracks += 1
            if backtracks > _MOST_BACKTRACKS:
                return Outcome(evaluation, count, "the energy is NaN or infinite at every guess")
            equation.update(solver.backtrack())
            continue
        backtracks = 0
        residual = evaluation.residual
        first = first or residual
        needs_update = count == 1 < criteria.iterations and criteria.corrects_guess and residual > 0
        if criteria.are_met(evaluation, first) and not needs_update:
            return Outcome(evaluation, count)
        if residual < best:
            best, best_iteration = residual, count
        elif residual > _DIVERGED * best:
            return Outcome(evaluation, count, "the iteration diverged")
        elif count - best_iteration > criteria.patience:
            break
        equation.update(solver.next_update(evaluation.square, evaluation.products))
    return Outcome(
        evaluation,
        count,
        f"after {count} iterations the residual was {max(best, criteria.round_off):.2g}, where "
        f"solver.tolerance and the energy identity ask for {criteria.residual:.2g} or less",
    )


def iterate_inexactly(
    equation: FixedPointEquation, solver: Solver, criteria: ConvergenceCriteria, is_bold: bool
) -> Outcome:
    """Iterate until the criteria are met, and end with a last update whose residual is unknown.

    A solver with an `early_update` learns only afterwards that they were met, and so takes one more
    iteration. For any other, unless `is_bold`, the last update keeps the X that was evaluated last,
    which is known to be in the energy's domain.
    """
    solver.restart()
    update = solver.early_update(math.inf, is_last=False)
    if update is None:
        outcome = iterate(equation, solver, criteria)
        if outcome.failure is None:
            last = outcome.evaluation
            update = solver.next_update(last.square, last.products) if is_bold else keep
            equation.update(update, is_last=True)
        return outcome

    first, best = 0.0, math.inf
    for count in range(1, criteria.iterations + 1):
        evaluation = equation.evaluate(solver.inner_products, then=update)
        first, best = first or evaluation.residual, min(best, evaluation.residual)
        if not evaluation.is_finite or evaluation.residual > _DIVERGED * best:
            return Outcome(evaluation, count, "the iteration diverged")
        is_last = criteria.are_met(evaluation, first)
        update = solver.early_update(evaluation.square, is_last)
        if is_last:
            return Outcome(equation.evaluate(solver.inner_products, update, is_last), count + 1)
    return Outcome(evaluation, count, f"after {count} iterations its solve had not settled")
