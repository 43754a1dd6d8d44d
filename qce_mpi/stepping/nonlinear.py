"""Iterates on a step's equation until it is solved, or plainly will not be."""

import math
from typing import NamedTuple

from qce_mpi.stepping.equation import Equation, Evaluation
from qce_mpi.stepping.solvers import Move, Solver, stay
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
    first, best, best_iteration, retreats = 0.0, math.inf, 0, 0
    for iteration in range(1, goal.iterations + 1):
        found = equation.evaluate(move, solver.witnesses())
        if not found.is_finite:
            retreats += 1
            if retreats > _MOST_RETREATS:
                return Outcome(found, iteration, "the energy is NaN or infinite at every guess")
            move = solver.retreat()
            continue
        first = first or found.residual
        is_bare_guess = iteration == 1 and goal.corrects_guess and goal.iterations > 1
        if goal.is_met(found, first) and not (is_bare_guess and found.residual > 0):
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


def solve_long_step(
    equation: Equation, solver: Solver, goal: Goal, move: Move, pull: float
) -> Outcome:
    """Iterate until the goal is met, and end with a last move and the filter's `pull`.

    A solver that needs no sums has each move made in the pass that finds the residual. It learns
    only afterwards that the goal was met, and so takes one more iteration.
    """
    solver.restart()
    anticipated = solver.anticipate(math.inf, is_last=False)
    if anticipated is None:
        outcome = solve(equation, solver, goal, move)
        if outcome.failure is None:
            found = outcome.evaluation
            # Without a pull, the iterate that is known to be in the energy's domain is kept.
            equation.move(solver.improve(found.square, found.products) if pull else stay, pull)
        return outcome

    equation.move(move)
    first, best = 0.0, math.inf
    for iteration in range(1, goal.iterations + 1):
        found = equation.evaluate_and_move(solver.witnesses(), anticipated)
        first, best = first or found.residual, min(best, found.residual)
        if not found.is_finite or found.residual > _DIVERGED * best:
            return Outcome(found, iteration, "the iteration diverged")
        is_last = goal.is_met(found, first)
        anticipated = solver.anticipate(found.square, is_last)
        assert anticipated is not None
        if is_last:
            found = equation.evaluate_and_move(solver.witnesses(), anticipated, pull)
            return Outcome(found, iteration + 1, None)
    return Outcome(found, iteration, f"after {iteration} iterations its solve had not settled")
