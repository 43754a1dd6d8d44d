"""Finds how fast a start can be driven: anywhere in the box, and at any time of the run.

The scales come from one homogeneous state, which may be frozen, or have no size at all.
"""

import dataclasses
from collections.abc import Mapping

import numpy as np

from qce_mpi.algebra.gradient import derivative
from qce_mpi.algebra.graph import ZERO, Node, call, evaluate_all
from qce_mpi.control.progress import Moments
from qce_mpi.model.fields import TIME
from qce_mpi.spectral.grid import Array, Grid
from qce_mpi.spectral.layout import row_chunks
from qce_mpi.terms.system import System

# These shares of the run miss any likely period.
_SHARES = (0.0, 0.013, 0.11, 0.29, 0.5, 0.71, 0.87, 1.0)
_DRIVEN_FOR = 1e-3  # This share of the run is small, since too large a scale would do more harm.


def _formulas(system: System) -> list[Node]:
    """List each field's mobility, its source, and how far it is from where its mu vanishes."""
    formulas = []
    for index, field in enumerate(system.model.fields):
        mu = derivative(system.model.potential, field.name) + system.potentials.get(index, ZERO)
        distance = mu * call("reciprocal_or_zero", derivative(mu, field.name))
        formulas += [field.mobility, system.sources.get(index, ZERO), distance]
    return formulas


def least_derivatives(system: System, grid: Grid, moments: list[Moments]) -> dict[str, Array]:
    """Stand in for the start's derivatives, by the sizes that they have in the longest wave."""
    k = np.pi / max(grid.length)
    return {
        system.model.symbol(operand): np.array(moments[operand.field].spread * k**order)
        for operand in system.operands
        if (order := operand.derivative.order)
    }


def local_peaks(system: System, values: Mapping[str, Array], start: float, end: float) -> Array:
    """`values` has one rank's variables. The maximum over all ranks goes to `with_peaks`."""
    model, nodes = system.model, _formulas(system)
    peaks, shape = np.zeros(len(nodes)), values[model.names[0]].shape
    if len(model.fields) == 1 and not model.forcings and model.has_constant_mobilities:
        return peaks  # The homogeneous reference state has it all.
    for rows in row_chunks(shape):
        part = {name: np.broadcast_to(value, shape)[rows] for name, value in values.items()}
        for share in _SHARES if TIME in model.given else _SHARES[:1]:
            found = evaluate_all(nodes, part | {TIME: np.array(start + share * (end - start))})
            sizes = [np.nan_to_num(np.abs(each), posinf=0.0).max() for each in found]
            peaks = np.maximum(peaks, sizes)
    return peaks


def with_peaks(moments: list[Moments], peaks: Array, duration: float) -> list[Moments]:
    """A field that is zero everywhere takes its scale from what drives it."""
    return [
        dataclasses.replace(
            field,
            initial_spread=field.initial_spread
            if field.mean or field.initial_spread
            else max(source * _DRIVEN_FOR * duration, distance),
            peak_mobility=mobility,
            peak_source=source,
        )
        for field, (mobility, source, distance) in zip(
            moments, peaks.reshape(-1, 3).tolist(), strict=True
        )
    ]
