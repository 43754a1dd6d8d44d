"""The tables and compiled kernels that work on this rank's modes."""

import functools
import math
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from qce_mpi.kernels.library import load_kernels
from qce_mpi.model.model import FlatState
from qce_mpi.model.split import GRADIENT, Split
from qce_mpi.parallel.team import Team
from qce_mpi.spectral.grid import Array
from qce_mpi.spectral.layout import Layout


@functools.cache
def _source() -> str:
    return Path(__file__).with_name("mode_kernels.py").read_text()


def mode_kernels(team: Team) -> SimpleNamespace:
    return load_kernels(_source(), team.on_root)


def real_shape(layout: Layout) -> tuple[int, ...]:
    """Of this rank's spectrum, with real and imaginary parts side by side."""
    *leading, last = layout.spectral_shape
    return (*leading, last * (layout.grid.spectral_dtype.itemsize // 8))


def real_size(layout: Layout) -> int:
    return math.prod(real_shape(layout))


def mode_tables(layout: Layout, split: Split, flat: FlatState) -> tuple[Array | int, ...]:
    """The leading arguments of the kernels that need wavenumbers."""
    grid, shape = layout.grid, real_shape(layout)
    missing = 3 - grid.ndim
    tables = [np.array([[0.0], [0.0], [0.0], [1.0]])] * missing
    for axis, part in enumerate(layout.spectral_block):
        k, slope = grid.wavenumbers(axis), grid.derivative_wavenumbers(axis)
        linear = split.gradient[axis] * k**2
        if GRADIENT[axis] in split.operators:
            # A pointwise slope is blind to the Nyquist mode, which would then never decay.
            linear += (flat.gradient[axis] - split.gradient[axis]) * (k**2 - slope**2)
        table = np.array([k**2, linear, slope, grid.weights(axis)])[:, part]
        tables.append(np.ascontiguousarray(table.repeat(shape[axis] // table.shape[1], axis=1)))
    cross = (split.cross.get((a - missing, b - missing), 0.0) for a, b in ((0, 1), (0, 2), (1, 2)))
    return (*tables, np.array([split.quartic, *cross]), *(table.shape[1] for table in tables))
