"""How fast a start can be driven: anywhere in the box, and at any time of the run.

The scales come from one uniform state, which may be frozen, or have no size at all.
"""

import dataclasses
from collections.abc import Mapping

import numpy as np

from qce_mpi.algebra.gradient import derivative, second_derivative
from qce_mpi.algebra.graph import ZERO, Node, call, evaluate_all
from qce_mpi.model.fields import TIME
from qce_mpi.model.model import Model
from qce_mpi.spectral.grid import Array
from qce_mpi.spectral.layout import row_chunks
from qce_mpi.stepping.state import Moments

_SHARES = (0.0, 0.013, 0.11, 0.29, 0.5, 0.71, 0.87, 1.0)  # of the run, off any likely period
_DRIVEN_FOR = 1e-3  # of the run: a field's scale had better be too small than too large


def _nodes(model: Model) -> list[Node]:
    """For each field: its mobility, its source, and how far it is from its potential's bottom."""
    nodes = []
    for field in model.fields:
        slope = derivative(model.potential, field.name)
        reach = slope * call("reciprocal_or_zero", second_derivative(model.potential, field.name))
        nodes += [field.mobility, field.source, reach]
    return nodes


def local_peaks(model: Model, values: Mapping[str, Array], start: float, end: float) -> Array:
    """Of one rank's blocks, with their coordinates. All ranks' maximum goes to `with_peaks`."""
    nodes, shape = _nodes(model), values[model.names[0]].shape
    peaks = np.zeros(len(nodes))
    if len(nodes) == 3 and model.fields[0].source is ZERO and nodes[0].is_constant:
        return peaks  # the flat state has it all
    for rows in row_chunks(shape):
        own = {name: np.broadcast_to(value, shape)[rows] for name, value in values.items()}
        for share in _SHARES if TIME in model.given else _SHARES[:1]:
            found = evaluate_all(nodes, own | {TIME: np.array(start + share * (end - start))})
            sizes = [np.nan_to_num(np.abs(each), posinf=0.0).max() for each in found]
            peaks = np.maximum(peaks, sizes)
    return peaks


def with_peaks(moments: list[Moments], peaks: Array, duration: float) -> list[Moments]:
    """A field that is zero everywhere takes its scale from what drives it."""
    return [
        dataclasses.replace(
            own,
            initial_spread=own.initial_spread
            if own.mean or own.initial_spread
            else max(source * _DRIVEN_FOR * duration, reach),
            peak_mobility=mobility,
            peak_source=source,
        )
        for own, (mobility, source, reach) in zip(
            moments, peaks.reshape(-1, 3).tolist(), strict=True
        )
    ]
