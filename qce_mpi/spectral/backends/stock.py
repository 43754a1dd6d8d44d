"""This back end is mpi4py-fft's PFFT on FFTW, the baseline and a check of the fused transform."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from mpi4py_fft import PFFT
from mpi4py_fft.pencil import Subcomm

from qce_mpi.kernels.program import Program, in_turn
from qce_mpi.kernels.steps import Step
from qce_mpi.parallel.buffers import DOUBLE, Buffer, Buffers, allocate, pool_bytes
from qce_mpi.spectral.grid import Grid
from qce_mpi.spectral.layout import Layout, row_chunks
from qce_mpi.spectral.operand import Operands
from qce_mpi.spectral.tiled import Untiled
from qce_mpi.spectral.tiling import Tiling
from qce_mpi.spectral.transform import Backend, Demand, Transform, TransformPlan


def _buffers(tiling: Tiling, operands: int) -> Buffers:
    return {
        "modes": Buffer((operands, *tiling.shape), DOUBLE),
        "blocks": Buffer((operands, tiling.points), DOUBLE),
        "points": Buffer((operands, tiling.chunk_room), DOUBLE),
    }


class Stock(Backend):
    has_single_precision = False

    def __init__(self, name: str, planner_effort: str) -> None:
        self.name, self._planner_effort = name, planner_effort

    def obstacle(self, grid: Grid) -> str | None:
        if not all(grid.periodic) or grid.shape[-1] < 3:
            return (
                "The stock FFTW back end needs periodic axes and at least 3 points on the last. "
                'Use parallel.backend = "auto".'
            )
        return None

    def memory(self, tiling: Tiling, demand: Demand) -> int:
        stage_arrays = 2 * tiling.grid.ndim * Buffer(tiling.shape, DOUBLE).bytes  # PFFT's own
        return pool_bytes(_buffers(tiling, demand.operands)) + stage_arrays

    def transform(self, layout: Layout, demand: Demand) -> Transform:
        return _StockTransform(layout, demand, self._planner_effort)


class _StockTransform(Transform):
    """This transform cannot time its exchanges apart, so they count as transforms."""

    def __init__(self, layout: Layout, demand: Demand, planner_effort: str) -> None:
        super().__init__(layout)
        grid = layout.grid
        shape = grid.shape if grid.ndim > 1 else (1, *grid.shape)
        dims = (*layout.process_grid, 1)[: len(shape)]
        self.pfft = PFFT(
            Subcomm(layout.team.comm, dims, reorder=False),
            shape,
            dtype=np.float64,
            planner_effort=planner_effort,
            threads=1,
        )
        self.arrays = allocate(_buffers(layout.tiling, demand.operands))

    def _new_plan(self, operands: Operands, precision: np.dtype) -> TransformPlan:
        return _StockPlan(self, operands)

    def close(self) -> None:
        super().close()
        if self.pfft.subcomm[0] != MPI.COMM_NULL:
            self.pfft.destroy()


class _StockPlan(TransformPlan):
    def __init__(self, transform: _StockTransform, operands: Operands) -> None:
        self._transform, self.operands = transform, operands
        self._tiling, self._pfft = transform.layout.tiling, transform.pfft
        self._program = transform.programmer.program
        self._stopwatch = transform.layout.team.stopwatch
        self.modes, self._blocks, self.points = (
            transform.arrays[name][: len(operands)] for name in ("modes", "blocks", "points")
        )
        self._spectra = [Untiled(self._tiling, tiles) for tiles in self.modes]
        forward = self._pfft.forward
        self._their_points = np.asarray(forward.input_array).reshape(-1)
        their_modes = np.asarray(forward.output_array).view(DOUBLE)
        self._their_modes = their_modes.reshape(self._spectra[0].shape)

    def _chunk(self, number: int) -> np.ndarray:
        size = self._tiling.chunk_points
        return self._blocks[:, number * size : (number + 1) * size]

    def _take_chunk(self, number: int) -> None:
        chunk = self._chunk(number)
        self.points[:, : chunk.shape[1]] = chunk

    def _give_chunk(self, number: int) -> None:
        chunk = self._chunk(number)
        chunk[...] = self.points[:, : chunk.shape[1]]

    def begin_backward(self, steps: Sequence[Step], after: TransformPlan | None = None) -> Program:
        forward = [] if after is None else [after.finish_forward([])]
        return in_turn([*forward, self._program(steps, range(self._tiling.tiles)), self._backward])

    def at_points(
        self, steps: Sequence[Step], backward: bool = True, forward: bool = True
    ) -> Program:
        if backward:
            steps = [Step("kernels", self._take_chunk), *steps]
        if forward:
            steps = [*steps, Step("kernels", self._give_chunk)]
        return self._program(steps, range(self._tiling.chunks))

    def finish_forward(self, steps: Sequence[Step]) -> Program:
        return in_turn([self._forward, self._program(steps, range(self._tiling.tiles))])

    def _backward(self) -> None:
        for spectrum, block in zip(self._spectra, self._blocks, strict=True):
            for rows in row_chunks(spectrum.shape):
                self._their_modes[rows] = spectrum[rows]
            self._pfft.backward()
            block[...] = self._their_points
        self._count()

    def _forward(self) -> None:
        for spectrum, block in zip(self._spectra, self._blocks, strict=True):
            self._their_points[...] = block
            self._pfft.forward(normalize=False)
            for rows in row_chunks(spectrum.shape):
                spectrum[rows] = self._their_modes[rows]
        self.modes[:, -1, :, (self._tiling.columns - 1) % self._tiling.width + 1 :] = 0  # padding
        self._count()

    def _count(self) -> None:
        self._transform.count += len(self.operands)
        self._stopwatch.charge("transforms")


BACKENDS = [Stock("fftw", "FFTW_ESTIMATE"), Stock("fftw-measure", "FFTW_MEASURE")]
