"""The shell-averaged structure factor of a distributed spectrum."""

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
_TAIL_FROM = 2 / 3  # of an axis's Nyquist wavenumber
_SUMS = 5  # for each shell: modes, wavenumbers, power, squared gradient and the tail's part of that


class Shells(NamedTuple):
    """The sum of modes * s, over the box's volume, is the field's variance."""

    k: Array  # the mean over the shell
    modes: Array
    s: Array

    @property
    def first_moment(self) -> float:
        total = float(self.s.sum())
        return float((self.k * self.s).sum()) / total if total > 0 else math.nan


class StructureFactor:
    """Of the spectrum that `tiles` holds when it is measured. Both calls are collective."""

    def __init__(self, layout: Layout, tiles: NDArray) -> None:
        self._layout, grid = layout, layout.grid
        finest = min(grid.wavenumbers(axis)[1] for axis in range(grid.ndim))
        width = max(finest, grid.largest_wavenumber / (2 * max(grid.shape)))
        self._sums = np.zeros((int(grid.largest_wavenumber / width) + 2, _SUMS))
        code = _summing_shells(layout.tiling, tiles, width, self._sums)
        self._summing = compile_step(code, layout.team.from_root)

    def measure(self) -> tuple[Shells, float]:
        """The shells without k = 0, and the share of the squared gradient in the tail."""
        layout = self._layout
        self._sums[...] = 0
        for number in range(layout.tiling.tiles):
            self._summing.run(number)
        sums = layout.team.sum(self._sums)
        modes, k_sums, powers, gradients, tails = sums[sums[:, 0] > 0].T
        shells = Shells(k_sums / modes, modes, layout.grid.volume * powers / modes)
        return shells, float(tails.sum() / (gradients.sum() or 1.0))


def _summing_shells(tiling: Tiling, tiles: NDArray, shell_width: float, sums: Array) -> Code:
    """One mode at a time, since neighbours often fall into the same shell."""
    grid, axes = tiling.grid, range(tiling.grid.ndim)
    squares = summed_over_axes(tiling, {a: grid.wavenumbers(a) ** 2 for a in axes})
    weights = multiplied_over_axes(tiling, {a: grid.weights(a) for a in axes})
    phases = {a: abs(grid.wavenumbers(a)) * grid.spacing[a] for a in axes}
    resolved = multiplied_over_axes(
        tiling, {a: np.where(phases[a] < _TAIL_FROM * np.pi, 1.0, 0.0) for a in axes}
    )
    # A stored cosine stands for its mirror images too, but the box has only one such mode. In a
    # half-complex spectrum a mode has two rows, unless it is its own image.
    rows_of_mode = np.bincount(tiling.row_modes)[tiling.row_modes]
    modes_a_weight = 0.5 ** grid.periodic.count(False) / rows_of_mode

    code, tables = Code(np.float64), (squares, weights, resolved)
    rows, width = code.integer(tiling.rows), code.integer(tiling.width)
    with code.loop(rows) as row:
        row_k2, row_weight, row_resolved = ((code.array(t.by_row) + row).item() for t in tables)
        share = (code.array(modes_a_weight) + row).item()
        with code.loop(width, 1 + tiling.is_complex) as column:
            column_k2, column_weight, column_resolved = (
                (code.array(t.by_column) + (code.index * width + column)).item() for t in tables
            )
            place = code.array(tiles) + ((code.index * rows + row) * width + column)
            power = place.item() * place.item()
            if tiling.is_complex:
                power += (place + 1).item() * (place + 1).item()
            k2 = row_k2 + column_k2
            k, weight = intrinsic("sqrt", k2), select(k2 > 0, row_weight * column_weight, 0)
            modes, power = weight * share, weight * power
            tail = select(row_resolved * column_resolved > 0, 0, power * k2)
            # The small excess settles a mode on the border of two shells alike in any units.
            shell = (k * code.number(1 / shell_width) + 0.500001).to(INDEX.dtype)
            for index, term in enumerate((modes, modes * k, power, power * k2, tail)):
                total = code.array(sums) + (shell * _SUMS + index)
                total.store(total.item() + term)
    return code
