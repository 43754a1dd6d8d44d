"""Extrapolation from the last two steps: the first guess, and the yardstick for the error."""

from typing import NamedTuple

from qce_mpi.stepping.state import Progress

_LONGEST_REACH = 20.0  # in lengths of the step extrapolated from


class Prediction(NamedTuple):
    """The guess is the old field + last * the last change + earlier * the one before it."""

    last: float
    earlier: float
    error_share: float | None  # of the solution's distance from the guess; None if unknown


def predict(progress: Progress, dt: float) -> Prediction:
    h, h1, h2 = dt, progress.last_dt, progress.earlier_dt
    if h > _LONGEST_REACH * h1:
        return Prediction(0.0, 0.0, None)
    if h > _LONGEST_REACH * h2:
        return Prediction(h / h1, 0.0, None)
    bend = h * (h + h1) / (h1 + h2)
    # Both errors are multiples of the third derivative: h^3 / 12 for the midpoint rule, and
    # h (h + h1) (h + h1 + h2) / 6 for the parabola. With equal steps the share is 1 / 13.
    share = 1 / (1 + 2 * (1 + h1 / h) * (1 + (h1 + h2) / h))
    return Prediction((h + bend) / h1, -bend / h2, share)
