"""This back end uses Intel's MKL, whose calls need no Python between them.

It has no batched cosine transform, so those are made from its Fourier transforms. ducc0 serves
what is left: short or odd rows between walls, and real transforms across rows.
"""

import math

import numpy as np
from numpy.typing import NDArray

from qce_mpi.kernels.code import MOST_LANES
from qce_mpi.kernels.compiler import Share
from qce_mpi.parallel.buffers import Buffer, Buffers, Pool, pool_bytes
from qce_mpi.spectral import cosines
from qce_mpi.spectral.backends import dfti
from qce_mpi.spectral.backends.ducc import DuccLibrary
from qce_mpi.spectral.fused import FusedBackend
from qce_mpi.spectral.grid import Grid
from qce_mpi.spectral.stages import Library, Stage, as_complex, as_real, chained
from qce_mpi.spectral.tiling import Tiling


class Mkl(FusedBackend):
    name = "mkl"

    def obstacle(self, grid: Grid) -> str | None:
        if dfti.library() is None:
            return (
                "MKL is not installed here. On x86-64, `pip install mkl` brings it; or set "
                'parallel.backend = "auto".'
            )
        return None

    def fault(self) -> str | None:
        return dfti.fault()

    def library_bytes(self, tiling: Tiling, precision: np.dtype) -> int:
        return pool_bytes(_scratch(tiling, precision))

    def library(self, tiling: Tiling, precision: np.dtype) -> Library:
        return _MklLibrary(tiling, Pool(self.library_bytes(tiling, precision)))


def _scratch(tiling: Tiling, precision: np.dtype) -> Buffers:
    """Declare two buffers for cosine transforms, each with room for a tile or any form of chunk."""
    if all(tiling.grid.periodic):
        return {}
    last = tiling.grid.shape[-1]
    rows = max(tiling.chunk_points // last, 1) * (last + 2)
    y_modes = tiling.grid.spectral_shape[tiling.first_column_axis]
    whole_y = y_modes * math.prod(tiling.column_shape[1:])
    size = max(tiling.rows * tiling.width, rows, tiling.chunk_planes * whole_y)
    return {name: Buffer((size,), precision) for name in ("first", "second")}


class _MklLibrary(DuccLibrary):
    def __init__(self, tiling: Tiling, pool: Pool) -> None:
        super().__init__(tiling)
        self._pool = pool

    def _scratch(self, name: str, shape: tuple[int, ...], precision: np.dtype) -> NDArray:
        array = self._pool.arrays(_scratch(self.tiling, precision))[name]
        return array[: math.prod(shape)].reshape(shape)

    def compile_together(self, precision: np.dtype, share: Share) -> None:
        if not all(self.tiling.grid.periodic):
            cosines.compile_together(precision, share, in_rows=not self.tiling.grid.periodic[-1])

    def along_x(self, tiles: NDArray, odd_axis: int | None) -> Stage:
        if not self.tiling.grid.periodic[0]:
            return self._cosines_across_rows(tiles[:, None], tiles[:, None], is_odd=odd_axis == 0)
        if not self.tiling.is_complex:
            return super().along_x(tiles, odd_axis)
        first = as_complex(tiles[0])
        plan = dfti.Plan(first, first, axes=[0])
        return Stage(
            forward=[plan.step("Forward", stride=first.nbytes)],
            backward=[plan.step("Backward", stride=first.nbytes)],
        )

    def in_planes(
        self, axes: range, source: NDArray, target: NDArray, odd_axis: int | None
    ) -> Stage:
        grid = self.tiling.grid
        if axes[-1] == grid.ndim - 1 and all(grid.periodic[axis] for axis in axes):
            return _real(source, target, len(axes))
        return super().in_planes(axes, source, target, odd_axis)

    def along(self, axis: int, source: NDArray, target: NDArray, is_odd: bool) -> Stage:
        grid = self.tiling.grid
        length = as_real(source).shape[-1]
        is_last = axis == grid.ndim - 1
        if grid.periodic[axis] and is_last:
            return _real(source, target, 1)
        if grid.periodic[axis] and source is target:
            return _across_rows(source)
        if grid.periodic[axis] or length % 2 or length < 2 * MOST_LANES:
            return super().along(axis, source, target, is_odd)
        if is_last:
            return self._cosines_in_rows(
                source.reshape(-1, length), target.reshape(-1, length), is_odd
            )
        return self._cosines_across_rows(as_real(source)[None], as_real(target)[None], is_odd)

    def _cosines_in_rows(self, source: NDArray, target: NDArray, is_odd: bool) -> Stage:
        rows, length = source.shape
        folded = self._scratch("first", source.shape, source.dtype)
        modes = self._scratch("second", (rows, length + 2), source.dtype)
        return chained(
            [
                cosines.fold_in_rows(source, folded, is_odd),
                _real(folded, as_complex(modes), 1),
                cosines.turn_in_rows(modes, target, is_odd),
            ]
        )

    def _cosines_across_rows(self, source: NDArray, target: NDArray, is_odd: bool) -> Stage:
        """Return the cosine or sine transform across the rows of each plane.

        Both arrays are shaped (step's number, plane, row, column). A first axis of length one
        serves every step's number.
        """
        folded = self._scratch("first", source.shape[1:], source.dtype)
        return chained(
            [
                cosines.fold_rows(source, folded[None], is_odd),
                _across_rows(as_complex(folded)),
                cosines.turn_rows(folded[None], target, is_odd),
            ]
        )


def _real(source: NDArray, target: NDArray, count: int) -> Stage:
    """Return the real transform of the last `count` axes at once, which beats one at a time."""
    points, modes = (array.reshape(-1, *array.shape[-count:]) for array in (source, target))
    axes = range(1, count + 1)
    return Stage(
        forward=[dfti.Plan(points, modes, axes).step("Forward")],
        backward=[dfti.Plan(modes, points, axes).step("Backward")],
    )


def _across_rows(planes: NDArray) -> Stage:
    """Return the complex transform across rows, which works in place, plane by plane."""
    plan = dfti.Plan(planes[0], planes[0], [0])
    offsets = range(0, planes.nbytes, planes[0].nbytes)
    return Stage(
        forward=[plan.step("Forward", offset) for offset in offsets],
        backward=[plan.step("Backward", offset) for offset in offsets],
    )


BACKENDS = [Mkl()]
