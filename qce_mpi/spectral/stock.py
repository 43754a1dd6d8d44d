"""mpi4py-fft's own PFFT on FFTW: the baseline, and a cross-check of the default transform."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from mpi4py_fft import PFFT
from mpi4py_fft.pencil import Subcomm
from numpy.typing import NDArray

from qce_mpi.spectral.layout import Layout
from qce_mpi.spectral.transform import Transform, Visitor


class StockTransform(Transform):
    """Periodic grids only. Its exchanges cannot be timed apart, and count as transforms."""

    def __init__(self, layout: Layout, measure: bool) -> None:
        super().__init__(layout)
        grid = layout.grid
        shape = grid.shape if grid.ndim > 1 else (1, *grid.shape)
        dims = (*layout.process_grid, 1)[: len(shape)]
        self.pfft = PFFT(
            Subcomm(layout.team.comm, dims, reorder=False),
            shape,
            dtype=np.float64,
            planner_effort="FFTW_MEASURE" if measure else "FFTW_ESTIMATE",
            threads=1,
        )
        self._points = np.asarray(self.pfft.forward.input_array).reshape(layout.shape)
        self._modes = np.asarray(self.pfft.forward.output_array).reshape(layout.spectral_shape)
        self._workspaces: dict[tuple[str, ...], tuple[NDArray, NDArray]] = {}

    def release(self) -> None:
        self._workspaces.clear()

    def close(self) -> None:
        self.release()
        if self.pfft.subcomm[0] != MPI.COMM_NULL:
            self.pfft.destroy()

    def _pass(
        self, spectrum: NDArray | None, operators: Sequence[str], visit: Visitor, back: bool
    ) -> NDArray | None:
        layout, key, charge = self.layout, tuple(operators), self._stopwatch.charge
        if key not in self._workspaces:
            self._workspaces[key] = np.zeros((len(key), *layout.shape)), layout.new_spectrum()
        fields, total = self._workspaces[key]
        if spectrum is not None:
            for operator, field in zip(key, fields, strict=True):
                self._modes[...] = self._apply(operator, spectrum, self._modes)
                self.pfft.backward()
                field[...] = self._points
                charge("transforms")
        visit(slice(0, layout.shape[0]), fields)
        charge("kernels")
        if not back:
            return None
        for index, (operator, field) in enumerate(zip(key, fields, strict=True)):
            self._points[...] = field
            self.pfft.forward()
            charge("transforms")
            self._add_adjoint(operator, self._modes, total, first=index == 0)
        return total
