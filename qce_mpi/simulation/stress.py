"""output.stress: the elastic stress of the present fields."""

import functools
import itertools
from collections.abc import Mapping

import numpy as np

from qce_mpi.algebra.graph import evaluate
from qce_mpi.model.fields import AXES
from qce_mpi.model.long_range import Moduli
from qce_mpi.model.model import Model
from qce_mpi.spectral.grid import Array
from qce_mpi.spectral.layout import row_chunks
from qce_mpi.spectral.symbols import convolved, on_tiles
from qce_mpi.spectral.transform import Transform


def stresses(model: Model, fields: Mapping[str, Array], transform: Transform) -> dict[str, Array]:
    """This rank's blocks of the components along the grid's axes. Collective."""
    layout, (term,) = transform.layout, (term for term in model.long_range if term.is_elastic)
    assert isinstance(term.kernel, Moduli)
    points = dict(zip(AXES, np.broadcast_arrays(*layout.coordinates()), strict=False)) | dict(
        fields
    )
    misfit, found = np.empty(layout.shape), {}
    for rows in row_chunks(layout.shape):
        misfit[rows] = evaluate(term.of, **{name: own[rows] for name, own in points.items()})
    for row, column in itertools.combinations_with_replacement(range(model.ndim), 2):
        component = functools.partial(term.kernel.stress, row=row, column=column)
        name = f"stress_{AXES[row]}{AXES[column]}"
        found[name] = convolved(misfit, on_tiles(layout.tiling, component), transform)
    return found
