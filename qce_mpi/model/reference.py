"""Where and when a model that varies in space and time is looked at for its scales."""

import itertools
from collections.abc import Sequence

import numpy as np

from qce_mpi.algebra.gradient import second_derivative
from qce_mpi.algebra.graph import evaluate
from qce_mpi.model.fields import AXES, TIME
from qce_mpi.model.model import Model
from qce_mpi.spectral.grid import Grid

_SHARES = (0.5, 0.25, 0.75, 0.01, 0.99)  # of an axis, or of the run: the first wins a tie


def deepest_quench(
    model: Model, grid: Grid, means: Sequence[float], start: float, end: float
) -> dict[str, float]:
    """The x, y, z and t, among a few, at which the first field's potential is most concave."""
    spans = dict(zip(AXES, zip(grid.corner, grid.length, strict=True), strict=False))
    choices = {
        name: [low + share * size for share in _SHARES] for name, (low, size) in spans.items()
    }
    choices[TIME] = [start, end, *(start + share * (end - start) for share in _SHARES)]
    places = np.array(list(itertools.product(*choices.values()))).T
    values = dict(zip(choices, places, strict=True)) | dict(zip(model.names, means, strict=True))
    curvatures = evaluate(second_derivative(model.potential, model.names[0]), **values)
    best = np.argmin(np.nan_to_num(curvatures + np.zeros(places.shape[1]), nan=np.inf))
    return dict(zip(choices, places[:, best].tolist(), strict=True))
