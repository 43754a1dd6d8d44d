"""The y and z stages of a transform, for a few planes of constant x at a time."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from mpi4py_fft.pencil import Pencil
from numpy.typing import NDArray

from qce_mpi.spectral.layout import Layout
from qce_mpi.spectral.stages import Stage
from qce_mpi.spectral.transform import DERIVATIVE_AXES


class Planes:
    """Work space small enough to stay in cache from the last backward stage to the first forward.

    `points` and `modes` are its two ends, both shaped (field, row, ...). On pencils, mpi4py-fft's
    transfer goes between the z and the y stage, with all the fields in one message.
    """

    def __init__(self, layout: Layout, operators: Sequence[str], rows: int) -> None:
        grid = layout.grid
        self._stopwatch = layout.team.stopwatch
        self._odd_axes = [DERIVATIVE_AXES.get(operator) for operator in operators]
        self._transfer = None
        self._steps: list[tuple[Stage | None, NDArray, NDArray]] = []
        self.points = np.zeros((len(operators), rows, *layout.shape[1:]))
        current: NDArray = self.points
        for axis in range(grid.ndim - 1, 0, -1):
            if axis == 1 and layout.y_comm.size > 1:
                current = self._add_transfer(layout, current)
            stage, target = Stage(grid, axis), current
            if stage.halves:
                shape = list(current.shape)
                shape[axis + 1] = grid.spectral_shape[axis]
                target = np.zeros(shape, np.complex128)
            self._steps.append((stage, current, target))
            current = target
        self.modes = current

    def _add_transfer(self, layout: Layout, source: NDArray) -> NDArray:
        fields, rows = source.shape[:2]
        shape = (fields * rows, layout.grid.shape[1], layout.grid.spectral_shape[2])
        along_z = Pencil([MPI.COMM_SELF, layout.y_comm], shape, axis=2)
        along_y = along_z.pencil(1)
        self._transfer = along_z.transfer(along_y, source.dtype)
        target = np.zeros(along_y.subshape, source.dtype)
        self._steps.append((None, source.reshape(along_z.subshape), target))
        return target.reshape(fields, rows, *along_y.subshape[1:])

    def close(self) -> None:
        if self._transfer is not None:
            self._transfer.destroy()

    def forward(self) -> None:
        for stage, source, target in self._steps:
            self._run("forward", stage, source, target)

    def backward(self) -> None:
        for stage, target, source in reversed(self._steps):
            self._run("backward", stage, source, target)

    def _run(self, direction: str, stage: Stage | None, source: NDArray, target: NDArray) -> None:
        if stage is None:
            getattr(self._transfer, direction)(source, target)
            self._stopwatch.charge("exchange")
            return
        for field, odd_axis in enumerate(self._odd_axes):
            getattr(stage, direction)(source[field], target[field], odd_axis == stage.axis)
        self._stopwatch.charge("transforms")
