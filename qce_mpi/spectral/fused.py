"""The fused transform runs the caller's work between its serial stages, on data in cache."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from qce_mpi.kernels.compiler import alone, compile_step
from qce_mpi.kernels.program import Program
from qce_mpi.kernels.steps import Step
from qce_mpi.parallel.buffers import Pool, pool_bytes
from qce_mpi.spectral.exchange import Exchange, Transpose, exchange_bytes
from qce_mpi.spectral.gather import copy_rows
from qce_mpi.spectral.layout import Layout
from qce_mpi.spectral.operand import Operands
from qce_mpi.spectral.planes import Planes, plane_buffers
from qce_mpi.spectral.stages import Library, Stage, chained
from qce_mpi.spectral.tiling import Tiling
from qce_mpi.spectral.transform import Backend, Demand, Transform, TransformPlan


def _plane_bytes(tiling: Tiling, demand: Demand) -> int:
    return pool_bytes(plane_buffers(tiling, demand.operands, demand.precision, tiling.chunk_planes))


class FusedBackend(Backend):
    """A fused back end supplies only the serial stages of the transform."""

    def memory(self, tiling: Tiling, demand: Demand) -> int:
        buffer_bytes = exchange_bytes(tiling, demand) + _plane_bytes(tiling, demand)
        return buffer_bytes + self.library_bytes(tiling, demand.precision)

    def library_bytes(self, tiling: Tiling, precision: np.dtype) -> int:
        return 0

    @abstractmethod
    def library(self, tiling: Tiling, precision: np.dtype) -> Library:
        """Return the serial transforms for this precision and any lower one."""

    def transform(self, layout: Layout, demand: Demand) -> Transform:
        return FusedTransform(layout, demand, self.library(layout.tiling, demand.precision))


class FusedTransform(Transform):
    def __init__(self, layout: Layout, demand: Demand, library: Library) -> None:
        super().__init__(layout)
        self.library = library
        self.exchange = Exchange(layout, demand)
        self.neighbours = len(self.exchange.pools)
        self.plane_pool = Pool(_plane_bytes(layout.tiling, demand))

    def _new_plan(self, operands: Operands, precision: np.dtype) -> TransformPlan:
        if all(precision != known for _, known in self._plans):
            self.library.compile_together(precision, self.layout.team.from_root)
        return _FusedPlan(self, operands, precision)

    def close(self) -> None:
        super().close()
        self.exchange.close()


class _FusedPlan(TransformPlan):
    def __init__(self, transform: FusedTransform, operands: Operands, precision: np.dtype) -> None:
        self._transform, self.operands = transform, operands
        self._program = transform.programmer.program
        tiling = transform.layout.tiling
        self._transpose = Transpose(transform.exchange, len(operands), precision)
        self.modes = self._transpose.tiles
        self._tiles = range(tiling.tiles)
        self._x_stage = chained(
            transform.library.along_x(tiles, operand.derivative.axis)
            for operand, tiles in zip(operands, self.modes, strict=True)
            if tiling.grid.ndim > 1
        )
        whole, rest = divmod(tiling.planes, tiling.chunk_planes)
        self._stages_by_chunks = {range(whole): self._plane_stage(tiling.chunk_planes, shared=True)}
        if rest:  # Only some ranks have a shorter chunk, so they cannot compile it together.
            self._stages_by_chunks[range(whole, whole + 1)] = self._plane_stage(rest, shared=False)

    def _plane_stage(self, count: int, shared: bool) -> Stage:
        """Return the stage from the points into the peers' tiles, for chunks of `count` planes."""
        transform, layout = self._transform, self._transform.layout
        planes = Planes(
            layout,
            transform.library,
            self.operands,
            precision=self.modes.dtype,
            planes=count,
            pool=transform.plane_pool,
            resources=transform.exchange.resources,
        )
        self.points = planes.points

        def copy(to_planes: bool) -> list[Step]:
            stride = layout.tiling.chunk_planes
            code = copy_rows(self._transpose.pieces, planes.modes, stride, to_planes)
            return [compile_step(code, layout.team.from_root if shared else alone, work="exchange")]

        return chained([planes.stage, Stage(copy(to_planes=False), copy(to_planes=True))])

    def begin_backward(self, steps: Sequence[Step], after: TransformPlan | None = None) -> Program:
        forward: list[Step] = []
        if after is not None:
            assert isinstance(after, _FusedPlan)
            forward = after._x_stage.forward
        # The loop starts at the last tile, which the pass before has left in cache.
        return self._program([*forward, *steps, *self._x_stage.backward], self._tiles[::-1])

    def at_points(
        self, steps: Sequence[Step], backward: bool = True, forward: bool = True
    ) -> Program:
        visits = []
        for numbers, stage in self._stages_by_chunks.items():
            before = stage.backward if backward else []
            after = stage.forward if forward else []
            visits.append(self._program([*before, *steps, *after], numbers))

        def run() -> None:
            self._transpose.to_planes(with_data=backward)
            for visit in visits:
                visit()
            self._transpose.to_tiles(with_data=forward)
            self._transform.count += (backward + forward) * len(self.operands)

        return run

    def finish_forward(self, steps: Sequence[Step]) -> Program:
        return self._program([*self._x_stage.forward, *steps], self._tiles)
