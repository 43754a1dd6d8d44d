"""Iterates on a step's equation until it is solved, or plainly will not be."""

import math
from typing import NamedTuple

from qce_mpi.parallel.stopwatch import Stopwatch
from qce_mpi.stepping.midpoint import Evaluation, Midpoint
from qce_mpi.stepping.solvers import Solver
from qce_mpi.stepping.tolerances import Goal

_DIVERGED = 1e4  # times the best residual so far
_MOST_RETREATS = 12  # in a row


class Outcome(NamedTuple):
    evaluation: Evaluation
    iterations: int
    failure: str | None


def solve(equation: Midpoint, solver: Solver, goal: Goal, stopwatch: Stopwatch) -> Outcome:
    """From the guess in `equation.new`. Every branch depends on reduced values only."""
    solver.restart()
    best, best_iteration, retreats = math.inf, 0, 0
    for iteration in range(1, goal.iterations + 1):
        found = equation.evaluate(*solver.destination())
        if not math.isfinite(found.residual + found.energy + found.products.sum()):
            retreats += 1
            if retreats > _MOST_RETREATS:
                return Outcome(found, iteration, "the energy is NaN or infinite at every guess")
            if not solver.retreat(equation.new):
                equation.new += equation.old  # halfway to the old field, which is in the domain
                equation.new *= 0.5
            continue
        if goal.is_met(found):
            return Outcome(found, iteration, None)
        retreats = 0
        if found.residual < best:
            best, best_iteration = found.residual, iteration
        elif found.residual > _DIVERGED * best:
            return Outcome(found, iteration, "the iteration diverged")
        elif iteration - best_iteration > max(20, goal.iterations // 10):
            break
        solver.improve(equation.new, found.products)
        stopwatch.charge("kernels")
    return Outcome(
        found,
        iteration,
        f"after {iteration} iterations the residual was {best:.2g}, where solver.tolerance and "
        f"the energy identity ask for {goal.residual:.2g} or less",
    )
