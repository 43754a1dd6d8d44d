"""Iterates on a step's equation until it is solved, or plainly will not be."""

import math
from typing import NamedTuple

from qce_mpi.stepping.equation import Equation, Evaluation
from qce_mpi.stepping.solvers import Move, Solver
from qce_mpi.stepping.tolerances import Goal

_DIVERGED = 1e4  # times the best residual so far
_MOST_RETREATS = 12  # in a row


class Outcome(NamedTuple):
    evaluation: Evaluation
    iterations: int
    failure: str | None


def solve(equation: Equation, solver: Solver, goal: Goal, move: Move) -> Outcome:
    """From the guess that `move` makes. Every branch depends on reduced values only."""
    solver.restart()
    best, best_iteration, retreats = math.inf, 0, 0
    for iteration in range(1, goal.iterations + 1):
        found = equation.evaluate(move, solver.witnesses())
        if not found.is_finite:
            retreats += 1
            if retreats > _MOST_RETREATS:
                return Outcome(found, iteration, "the energy is NaN or infinite at every guess")
            move = solver.retreat()
            continue
        is_bare_guess = iteration == 1 and goal.corrects_guess and goal.iterations > 1
        if goal.is_met(found) and not (is_bare_guess and found.residual > 0):
            return Outcome(found, iteration, None)
        retreats = 0
        if found.residual < best:
            best, best_iteration = found.residual, iteration
        elif found.residual > _DIVERGED * best:
            return Outcome(found, iteration, "the iteration diverged")
        elif iteration - best_iteration > goal.patience:
            break
        move = solver.improve(found.square, found.products)
    return Outcome(
        found,
        iteration,
        f"after {iteration} iterations the residual was {max(best, goal.round_off):.2g}, where "
        f"solver.tolerance and the energy identity ask for {goal.residual:.2g} or less",
    )
