"""This module does the y and z stages of a transform, for one chunk of planes."""

import math
from contextlib import ExitStack

import numpy as np
from mpi4py import MPI
from mpi4py_fft.pencil import Pencil
from numpy.typing import NDArray

from qce_mpi.kernels.steps import Step
from qce_mpi.parallel.buffers import Buffer, Buffers, Pool
from qce_mpi.spectral.layout import Layout
from qce_mpi.spectral.operand import Operands
from qce_mpi.spectral.stages import Library, Stage, chained
from qce_mpi.spectral.tiling import Tiling


def plane_buffers(tiling: Tiling, operands: int, precision: np.dtype, planes: int) -> Buffers:
    """Declare the buffers that a chunk passes through between the points and the modes."""
    grid = tiling.grid
    batch = (operands, planes)
    complex_type = np.result_type(precision, np.complex64)
    buffers = {"points": Buffer((operands, tiling.chunk_room), precision)}
    whole_y = (grid.spectral_shape[tiling.first_column_axis], *tiling.column_shape[1:-1])
    if tiling.process_grid[1] > 1:
        after_z = complex_type if grid.periodic[2] else precision
        whole_z = (tiling.plane_shape[0], grid.spectral_shape[2])
        buffers["whole along z"] = Buffer((*batch, *whole_z), after_z)
        if grid.halved_axis == 1:
            buffers["whole along y"] = Buffer((*batch, grid.shape[1], whole_y[1]), after_z)
    buffers["modes"] = Buffer((*batch, *whole_y), complex_type if tiling.is_complex else precision)
    return buffers


class Planes:
    """This work space stays in cache from the last backward stage to the first forward stage.

    On pencils, mpi4py-fft's transfer goes between the z and the y stage, with all the operands in
    one message.
    """

    def __init__(
        self,
        layout: Layout,
        library: Library,
        operands: Operands,
        *,
        precision: np.dtype,
        planes: int,
        pool: Pool,
        resources: ExitStack,
    ) -> None:
        tiling = layout.tiling
        arrays = pool.arrays(plane_buffers(tiling, len(operands), precision, planes))
        self.points, modes = arrays["points"], arrays["modes"]
        self.modes = modes.view(precision).reshape(len(operands), planes, -1)
        shape = (planes, *tiling.plane_shape)
        points = [row[: math.prod(shape)].reshape(shape) for row in self.points]

        def stage(axes: range, sources: list[NDArray], targets: list[NDArray]) -> Stage:
            return chained(
                library.in_planes(axes, source, target, operand.derivative.axis)
                for operand, source, target in zip(operands, sources, targets, strict=True)
            )

        results = list(modes)
        if "whole along z" not in arrays:
            self.stage = stage(tiling.column_axes, points, results)
            return
        whole_z, whole_y = arrays["whole along z"], arrays.get("whole along y", modes)
        self.stage = chained(
            [
                stage(range(2, 3), points, list(whole_z)),
                _transfer(layout, whole_z, whole_y, resources),
                stage(range(1, 2), results if whole_y is modes else list(whole_y), results),
            ]
        )


def _transfer(layout: Layout, whole_z: NDArray, whole_y: NDArray, resources: ExitStack) -> Stage:
    source, target = (array.reshape(-1, *array.shape[2:]) for array in (whole_z, whole_y))
    shape = (len(source), layout.grid.shape[1], layout.grid.spectral_shape[2])
    along_z = Pencil([MPI.COMM_SELF, layout.y_comm], shape, axis=2)
    transfer = along_z.transfer(along_z.pencil(1), source.dtype)
    resources.callback(transfer.destroy)
    return Stage(
        forward=[Step("exchange", lambda number: transfer.forward(source, target))],
        backward=[Step("exchange", lambda number: transfer.backward(target, source))],
    )
