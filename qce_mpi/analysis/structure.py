"""This module computes the shell-averaged structure factor of a distributed spectrum.

For the Fourier coefficients u_k of a field in a box of volume V, S(k) is V times the mean of
|u_k|^2 over the modes in a shell of wavenumbers.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qce_mpi.kernels.code import Code
from qce_mpi.kernels.compiler import compile_step
from qce_mpi.kernels.values import INDEX, intrinsic, select
from qce_mpi.spectral.grid import Array
from qce_mpi.spectral.layout import Layout
from qce_mpi.spectral.tiled import multiplied_over_axes, summed_over_axes
from qce_mpi.spectral.tiling import Tiling

STRUCTURE_COLUMNS = ("step", "time", "k", "modes", "s")
_TAIL_FROM = 2 / 3  # The tail begins at this share of an axis's Nyquist wavenumber.
_SUMS = 5  # for each shell: modes, wavenumbers, power, squared gradient and the tail's part of that


class Shells(NamedTuple):
    """These arrays give S(k). The sum of modes * s, divided by the volume, is the variance."""

    k: Array  # the mean over the shell
    modes: Array
    s: Array

    @property
    def first_moment(self) -> float:
        total = float(self.s.sum())
        return float((self.k * self.s).sum()) / total if total > 0 else math.nan


class StructureFactor:
    """This measures the spectrum that `tiles` holds at the time of each measurement.

    All ranks must take part, both in constructing it and in measuring.
    """

    def __init__(self, layout: Layout, tiles: NDArray) -> None:
        self._layout = layout
        grid = layout.grid
        finest = min(grid.wavenumbers(axis)[1] for axis in range(grid.ndim))
        width = max(finest, grid.largest_wavenumber / (2 * max(grid.shape)))
        self._sums = np.zeros((int(grid.largest_wavenumber / width) + 2, _SUMS))
        code = _summing_shells(layout.tiling, tiles, width, self._sums)
        self._summing = compile_step(code, layout.team.from_root)

    def measure(self) -> tuple[Shells, float]:
        """Return the shells without k = 0, and the share of the squared gradient in the tail."""
        layout = self._layout
        self._sums[...] = 0
        for number in range(layout.tiling.tiles):
            self._summing.run(number)
        sums = layout.team.sum(self._sums)
        modes, k_sums, powers, gradients, tails = sums[sums[:, 0] > 0].T
        shells = Shells(k_sums / modes, modes, layout.grid.volume * powers / modes)
        return shells, float(tails.sum() / (gradients.sum() or 1.0))


def _summing_shells(tiling: Tiling, tiles: NDArray, shell_width: float, sums: Array) -> Code:
    """Return the code that adds the modes of one tile to the sums of their shells.

    It takes one mode at a time, since neighbours often fall into the same shell.
    """
    grid = tiling.grid
    axes = range(grid.ndim)
    squares = summed_over_axes(tiling, {a: grid.wavenumbers(a) ** 2 for a in axes})
    weights = multiplied_over_axes(tiling, {a: grid.weights(a) for a in axes})
    phases = {a: abs(grid.wavenumbers(a)) * grid.spacing[a] for a in axes}
    resolved = multiplied_over_axes(
        tiling, {a: np.where(phases[a] < _TAIL_FROM * np.pi, 1.0, 0.0) for a in axes}
    )
    # A stored cosine stands for its mirror images too, but the box has only one such mode. In a
    # half-complex spectrum a mode has two rows, unless it is its own image.
    rows_of_mode = np.bincount(tiling.row_modes)[tiling.row_modes]
    modes_per_weight = 0.5 ** grid.periodic.count(False) / rows_of_mode

    code = Code(np.float64)
    tables = (squares, weights, resolved)
    rows, width = code.integer(tiling.rows), code.integer(tiling.width)
    with code.loop(rows) as row:
        row_k2, row_weight, row_resolved = ((code.array(t.by_row) + row).item() for t in tables)
        share = (code.array(modes_per_weight) + row).item()
        with code.loop(width, 2 if tiling.is_complex else 1) as column:
            column_k2, column_weight, column_resolved = (
                (code.array(t.by_column) + (code.index * width + column)).item() for t in tables
            )
            address = code.array(tiles) + ((code.index * rows + row) * width + column)
            power = address.item() * address.item()
            if tiling.is_complex:
                power += (address + 1).item() * (address + 1).item()
            k2 = row_k2 + column_k2
            k = intrinsic("sqrt", k2)
            weight = select(k2 > 0, row_weight * column_weight, 0)
            modes, power = weight * share, weight * power
            tail = select(row_resolved * column_resolved > 0, 0, power * k2)
            # The small excess puts a mode between two shells into the same one in any units.
            shell = (k * code.number(1 / shell_width) + 0.500001).to(INDEX.dtype)
            for index, term in enumerate((modes, modes * k, power, power * k2, tail)):
                total = code.array(sums) + (shell * _SUMS + index)
                total.store(total.item() + term)
    return code
