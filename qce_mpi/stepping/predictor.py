"""Extrapolation from the last steps: the first guess, and the yardstick for the error."""

from collections.abc import Callable
from typing import NamedTuple

from qce_mpi.algebra.stages import GAUSS
from qce_mpi.stepping.rounding import quantise
from qce_mpi.stepping.settings import Settings
from qce_mpi.stepping.shifts import Curvatures
from qce_mpi.stepping.state import Progress

_LONGEST_REACH = 20.0  # in lengths of the step extrapolated from
_UNEVEN_MOBILITY = 0.6  # its deviation over its mean, as measured best

# For each stage, those of the last change and of the earlier one.
Weights = tuple[tuple[float, float], ...]


class Prediction(NamedTuple):
    weights: Weights
    error_share: float | None  # of the solution's distance from it; None if unknown
    is_of_order_four: bool = False
    line: Weights | None = None  # a parabola's, without its bend

    def error(self, distance: float, length: float) -> float | None:
        """`length` is that of the change.

        The distance is a third derivative. The fifth, that order four needs, is taken to be its
        square over the first, as for an exponential.
        """
        if self.error_share is None:
            return None
        fading = distance / length if self.is_of_order_four and distance < length else 1.0
        return self.error_share * distance * fading


Predictor = Callable[[Progress, float], Prediction]


def standing_still(progress: Progress, dt: float) -> Prediction:
    """For noise, whose last kicks say nothing of the next."""
    return Prediction(((0.0, 0.0),), None)


def by_parabola(progress: Progress, dt: float) -> Prediction:
    h, h1, h2 = dt, progress.last_dt, progress.earlier_dt
    if h > _LONGEST_REACH * h1:
        return standing_still(progress, dt)
    if h > _LONGEST_REACH * h2:
        return Prediction(((h / h1, 0.0),), None)
    bend = h * (h + h1) / (h1 + h2)
    # Both errors are multiples of the third derivative: h^3 / 12 for the midpoint rule, and
    # h (h + h1) (h + h1 + h2) / 6 for the parabola. With equal steps the share is 1 / 13.
    share = 1 / (1 + 2 * (1 + h1 / h) * (1 + (h1 + h2) / h))
    return Prediction((((h + bend) / h1, -bend / h2),), share, line=((h / h1, 0.0),))


def by_last_stages(progress: Progress, dt: float) -> Prediction:
    """The state's two changes are then the last step's two rises, which a line continues."""
    if dt > _LONGEST_REACH * progress.last_dt:
        return Prediction(((0.0, 0.0),) * 2, None)
    ratio, (first, second) = dt / progress.last_dt, GAUSS.nodes
    shares = [(1 + node * ratio - first) / (second - first) for node in GAUSS.nodes]
    # The line misses the change by this times h^3 and the third derivative, and the method's own
    # error is h^5 / 720 times the fifth.
    miss = (1 + 1 / ratio) * (2 + 1 / ratio) / 12
    weights = tuple((ratio * share, ratio * (1 - share)) for share in shares)
    return Prediction(weights, 1 / (720 * miss**2), is_of_order_four=True)


def first_guess(prediction: Prediction, curvatures: Curvatures, settings: Settings) -> Weights:
    """Where the mobility is far below its mean, a solve hardly corrects its guess. A parabola
    would magnify what is left there from step to step, so the solve begins from a line. So does a
    long step's, which is left unfinished everywhere."""
    is_uneven = any(
        quantise(own.deviation.mobility / own.mean.mobility, 6) > _UNEVEN_MOBILITY
        for own in curvatures.own
        if own.mean.mobility > 0
    )
    if (settings.change is not None or (is_uneven and settings.filters)) and prediction.line:
        return prediction.line
    return prediction.weights
