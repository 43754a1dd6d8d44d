"""Finds the elastic stress of the present fields, for `output.stress`."""

import functools
import itertools
from collections.abc import Mapping

import numpy as np

from qce_mpi.algebra.graph import Node, evaluate
from qce_mpi.model.fields import AXES
from qce_mpi.model.long_range import Moduli
from qce_mpi.model.model import Model
from qce_mpi.spectral.grid import Array
from qce_mpi.spectral.layout import Layout, row_chunks
from qce_mpi.spectral.spectrum import to_modes
from qce_mpi.spectral.symbols import on_tiles
from qce_mpi.spectral.transform import Transform


def stresses(model: Model, fields: Mapping[str, Array], transform: Transform) -> dict[str, Array]:
    """Return this rank's blocks of the components along the grid's axes, collectively."""
    (term,) = (term for term in model.long_range if term.is_elastic)
    assert isinstance(term.kernel, Moduli)
    spectrum = to_modes(_evaluated(term.of, fields, transform.layout), transform)
    components = {}
    for row, column in itertools.combinations_with_replacement(range(model.ndim), 2):
        stress = functools.partial(term.kernel.stress, row=row, column=column)
        symbol = on_tiles(transform.layout.tiling, stress)
        components[f"stress_{AXES[row]}{AXES[column]}"] = spectrum.times(symbol).to_grid()
    return components


def _evaluated(formula: Node, fields: Mapping[str, Array], layout: Layout) -> Array:
    coordinates = np.broadcast_arrays(*layout.coordinates())
    blocks = dict(zip(AXES, coordinates, strict=False)) | dict(fields)
    values = np.empty(layout.shape)
    for rows in row_chunks(layout.shape):
        values[rows] = evaluate(formula, **{name: block[rows] for name, block in blocks.items()})
    return values
