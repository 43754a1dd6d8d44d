"""The default transform: ducc0 stages, with the pointwise work done while its data is in cache."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from qce_mpi.spectral.exchange import Exchange
from qce_mpi.spectral.layout import Layout, row_chunks
from qce_mpi.spectral.planes import Planes
from qce_mpi.spectral.stages import Stage
from qce_mpi.spectral.transform import Transform, Visitor

# Points handled at once. Slabs fit the L2 cache; pencils send each chunk, so theirs are larger.
SLAB_CHUNK = 2**15
PENCIL_CHUNK = 2**18


class _Workspace:
    """The buffers and views for one list of operators, made once."""

    def __init__(self, layout: Layout, operators: Sequence[str]) -> None:
        grid, fields = layout.grid, len(operators)
        halves_x = grid.halved_axis == 0
        self.exchange = Exchange(
            layout.x_comm,
            layout.block[0],
            (grid.shape[0], fields, *layout.spectral_shape[1:]),
            layout.spectral_block[1] if grid.ndim > 1 else slice(None),
            np.dtype(np.float64) if halves_x else grid.spectral_dtype,
        )
        self.columns = list(self.exchange.columns.swapaxes(0, 1))
        self.terms = [layout.new_spectrum()] * fields if halves_x else self.columns
        self.total = self.terms[0] if fields == 1 else layout.new_spectrum()

        # Sized from the global shape, because the ranks of a pencil row must cut alike.
        plane = math.prod(grid.shape[1:]) // layout.y_comm.size
        points = PENCIL_CHUNK if layout.y_comm.size > 1 else SLAB_CHUNK
        self.planes: dict[int, Planes] = {}
        self.chunks = []
        for rows in row_chunks((layout.shape[0], fields * plane), points):
            count = rows.stop - rows.start
            if count not in self.planes:
                self.planes[count] = Planes(layout, operators, count)
            planes = self.planes[count]
            self.chunks.append((rows, planes, self.exchange.pieces(rows, planes.modes)))


class FusedTransform(Transform):
    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self._x_stage = Stage(layout.grid, 0)
        self._workspaces: dict[tuple[str, ...], _Workspace] = {}

    def release(self) -> None:
        for work in self._workspaces.values():
            for planes in work.planes.values():
                planes.close()
        self._workspaces.clear()

    def _pass(
        self, spectrum: NDArray | None, operators: Sequence[str], visit: Visitor, back: bool
    ) -> NDArray | None:
        key = tuple(operators)
        if key not in self._workspaces:
            self._workspaces[key] = _Workspace(self.layout, key)
        work, charge = self._workspaces[key], self._stopwatch.charge
        fields = list(zip(key, work.terms, work.columns, strict=True))

        if spectrum is not None:
            for operator, term, column in fields:
                source = self._apply(operator, spectrum, term)
                self._x_stage.backward(source, column, operator == "ux")
                charge("transforms")
            work.exchange.to_planes()
        for rows, planes, pieces in work.chunks:
            if spectrum is not None:
                for in_planes, in_buffer in pieces:
                    in_planes[...] = in_buffer
                charge("exchange")
                planes.backward()
            visit(rows, planes.points)
            charge("kernels")
            if back:
                planes.forward()
                for in_planes, in_buffer in pieces:
                    in_buffer[...] = in_planes
        if not back:
            return None
        work.exchange.to_columns()
        charge("exchange")
        for index, (operator, term, column) in enumerate(fields):
            self._x_stage.forward(column, term, operator == "ux")
            charge("transforms")
            self._add_adjoint(operator, term, work.total, first=index == 0)
        return work.total
