"""What kernels read besides the fields: coordinates, the time, and the long-range kernels."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from qce_mpi.algebra.stages import Tableau
from qce_mpi.errors import InputError
from qce_mpi.model.split import Split
from qce_mpi.parallel.buffers import DOUBLE, Buffer, Buffers
from qce_mpi.spectral.layout import Layout
from qce_mpi.spectral.symbols import on_tiles
from qce_mpi.spectral.tiling import Tiling
from qce_mpi.stepping.problem import Problem


class Surroundings:
    """All in the problem's units. Each time is a cell, for a kernel's `setting`."""

    @staticmethod
    def buffers(tiling: Tiling, split: Split) -> Buffers:
        return {
            "coordinates": Buffer((len(split.axes), tiling.chunks, tiling.chunk_room), DOUBLE),
            "kernels": Buffer((split.long_range_terms, *tiling.shape), DOUBLE),
        }

    def __init__(
        self, problem: Problem, layout: Layout, tableau: Tableau, arrays: Mapping[str, NDArray]
    ) -> None:
        self._problem, self._nodes = problem, tableau.nodes
        self.old_time, self.new_time, *self.stage_times = np.zeros((2 + tableau.stages, 1))
        self.coordinates = dict(zip(problem.split.axes, arrays["coordinates"], strict=True))
        self.kernels = arrays["kernels"]
        self._fill_coordinates(layout)
        if self.kernels.shape[0]:
            with layout.team.together():
                self._fill_kernels(layout.tiling)

    def set_times(self, old: float, new: float) -> None:
        unit = self._problem.time_unit
        self.old_time[0], self.new_time[0] = old / unit, new / unit
        for cell, node in zip(self.stage_times, self._nodes, strict=True):
            cell[0] = (old + node * (new - old)) / unit

    def _fill_coordinates(self, layout: Layout) -> None:
        grid, size = layout.grid, layout.tiling.chunk_points
        for axis, chunks in self.coordinates.items():
            shares = (layout.coordinates()[axis] - grid.corner[axis]) / grid.length[axis]
            points = np.broadcast_to(shares, layout.shape).flat
            for number, chunk in enumerate(chunks):
                own = points[number * size : (number + 1) * size]
                chunk[: own.size] = own

    def _fill_kernels(self, tiling: Tiling) -> None:
        problem = self._problem
        for term, unit, tiles in zip(
            problem.model.long_range, problem.charge_units, self.kernels, strict=True
        ):
            on_tile = on_tiles(tiling, term.kernel)
            for number, tile in enumerate(tiles):
                tile[...] = on_tile(number) * (unit / problem.energy_unit * unit)
                if not np.isfinite(tile).all():
                    raise InputError(
                        f"{term.label}.kernel is NaN or infinite at some wave vector of the grid. "
                        "Make it finite everywhere but at k = 0."
                    )
