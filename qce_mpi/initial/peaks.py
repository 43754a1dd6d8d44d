"""This module measures a start's fields: their moments, and how fast they can be driven.

The scales come from one homogeneous state, which may be immobile, or zero. So the peaks are sought
in the whole box, and at several times of the run.
"""

import math
from collections.abc import Mapping

import numpy as np

from qce_mpi.algebra.gradient import derivative
from qce_mpi.algebra.graph import ZERO, Node, call, evaluate_all
from qce_mpi.control.progress import Moments
from qce_mpi.model.fields import TIME
from qce_mpi.parallel.team import Team
from qce_mpi.spectral.grid import Array, Grid
from qce_mpi.spectral.layout import in_chunks, row_chunks
from qce_mpi.terms.system import System

# These shares of the run miss any likely period.
_SHARES = (0.0, 0.013, 0.11, 0.29, 0.5, 0.71, 0.87, 1.0)
_DRIVEN_FOR = 1e-3  # This share of the run is small, since too large a scale would do more harm.


def measure_start(
    system: System, grid: Grid, values: Mapping[str, Array], end: float, team: Team
) -> list[Moments]:
    """Return each field's moments and peaks, for a run until `end`. This call is collective.

    `values` holds this rank's blocks of the fields, the coordinates and the time.
    """
    fields = [_moments(values[name], team) for name in system.model.names]
    derivatives = _least_derivatives(system, grid, fields)
    peaks = team.max(_local_peaks(system, {**values, **derivatives}, end)).reshape(-1, 3)
    duration = end - float(values[TIME])
    for field, (mobility, source, distance) in zip(fields, peaks.tolist(), strict=True):
        field.peak_mobility, field.peak_source = mobility, source
        if not (field.mean or field.initial_spread):  # It takes its scale from what drives it.
            field.initial_spread = max(source * _DRIVEN_FOR * duration, distance)
    return fields


def _moments(block: Array, team: Team) -> Moments:
    points = float(team.sum(block.size))
    mean = float(team.sum(block.sum())) / points
    squares = sum(np.square(block[rows] - mean).sum() for rows in row_chunks(block.shape))
    spread = math.sqrt(team.sum(squares) / points)
    return Moments(mean, initial_spread=spread, spread=spread, widest_spread=spread)


def _formulas(system: System) -> list[Node]:
    """List each field's mobility, its source, and how far it is from where its mu vanishes."""
    formulas = []
    for index, field in enumerate(system.model.fields):
        mu = derivative(system.model.potential, field.name) + system.potentials.get(index, ZERO)
        distance = mu * call("reciprocal_or_zero", derivative(mu, field.name))
        formulas += [field.mobility, system.sources.get(index, ZERO), distance]
    return formulas


def _least_derivatives(system: System, grid: Grid, moments: list[Moments]) -> dict[str, Array]:
    """Stand in for the start's derivatives, by the sizes that they have in the longest wave."""
    k = np.pi / max(grid.length)
    return {
        system.model.symbol(operand): np.array(moments[operand.field].spread * k**order)
        for operand in system.operands
        if (order := operand.derivative.order)
    }


def _local_peaks(system: System, values: Mapping[str, Array], end: float) -> Array:
    """Return the largest magnitude of each of the `_formulas` at this rank's points."""
    model, nodes = system.model, _formulas(system)
    peaks = np.zeros(len(nodes))
    if len(model.fields) == 1 and not model.forcings and model.has_constant_mobilities:
        return peaks  # The homogeneous reference state then gives all the scales.
    start = float(values[TIME])
    for part in in_chunks(values, values[model.names[0]].shape):
        for share in _SHARES if TIME in model.given else _SHARES[:1]:
            found = evaluate_all(nodes, part | {TIME: np.array(start + share * (end - start))})
            sizes = [np.nan_to_num(np.abs(each), posinf=0.0).max() for each in found]
            peaks = np.maximum(peaks, sizes)
    return peaks
