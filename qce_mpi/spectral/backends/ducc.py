"""This back end uses ducc0, which runs anywhere, makes no timed plans and has every transform."""

from collections.abc import Callable
from functools import partial

import numpy as np
from ducc0 import fft
from numpy.typing import NDArray

from qce_mpi.kernels.compiler import Share
from qce_mpi.kernels.steps import Step
from qce_mpi.spectral.fused import FusedBackend
from qce_mpi.spectral.grid import Grid
from qce_mpi.spectral.stages import Library, Stage, as_complex, as_real, chained
from qce_mpi.spectral.tiling import Tiling

_UNSCALED = 0

Action = Callable[[], object]
Actions = tuple[list[Action], list[Action]]  # forward, and backward


class Ducc(FusedBackend):
    name = "ducc0"

    def obstacle(self, grid: Grid) -> str | None:
        return None

    def library(self, tiling: Tiling, precision: np.dtype) -> Library:
        return DuccLibrary(tiling)


class DuccLibrary:
    def __init__(self, tiling: Tiling) -> None:
        self.tiling = tiling

    def compile_together(self, precision: np.dtype, share: Share) -> None:
        """Do nothing, since ducc0 needs no kernels."""

    def along_x(self, tiles: NDArray, odd_axis: int | None) -> Stage:
        def actions(tile: NDArray) -> Actions:
            if not self.tiling.grid.periodic[0]:
                return _between_walls(tile, tile, 0, is_odd=odd_axis == 0)
            if self.tiling.is_half_complex:
                return _half_complex(tile, is_odd=odd_axis == 0)
            return _complex(as_complex(tile), as_complex(tile), 0)

        forward, backward = zip(*map(actions, tiles), strict=True)
        return Stage(
            forward=[_by_number(by_tile) for by_tile in zip(*forward, strict=True)],
            backward=[_by_number(by_tile) for by_tile in zip(*backward, strict=True)],
        )

    def in_planes(
        self, axes: range, source: NDArray, target: NDArray, odd_axis: int | None
    ) -> Stage:
        stages = []
        for axis in reversed(axes):
            # Real data stays where it is until the stage that makes it complex.
            moves = source.dtype == target.dtype or axis == self.tiling.grid.halved_axis
            result = target if moves else source
            stages.append(self.along(axis, source, result, is_odd=odd_axis == axis))
            source = result
        return chained(stages)

    def along(self, axis: int, source: NDArray, target: NDArray, is_odd: bool) -> Stage:
        grid = self.tiling.grid
        array_axis = axis - self.tiling.first_column_axis + 1
        if axis == grid.halved_axis:
            forward, backward = _real(source, target, array_axis)
        elif grid.periodic[axis]:
            forward, backward = _complex(source, target, array_axis)
        else:
            forward, backward = _between_walls(source, target, array_axis, is_odd)
        return Stage(list(map(_always, forward)), list(map(_always, backward)))


def _always(action: Action) -> Step:
    return Step("transforms", lambda number: action())


def _by_number(actions: tuple[Action, ...]) -> Step:
    return Step("transforms", lambda number: actions[number]())


def _real(source: NDArray, target: NDArray, axis: int) -> Actions:
    return (
        [partial(fft.r2c, source, (axis,), True, _UNSCALED, target)],
        [partial(fft.c2r, target, (axis,), source.shape[axis], False, _UNSCALED, source)],
    )


def _complex(source: NDArray, target: NDArray, axis: int) -> Actions:
    return (
        [partial(fft.c2c, source, (axis,), True, _UNSCALED, target)],
        [partial(fft.c2c, target, (axis,), False, _UNSCALED, source)],
    )


def _half_complex(tile: NDArray, is_odd: bool) -> Actions:
    forward: list[Action] = [partial(fft.r2r_fftpack, tile, (0,), True, True, _UNSCALED, tile)]
    backward: list[Action] = [partial(fft.r2r_fftpack, tile, (0,), False, False, _UNSCALED, tile)]
    if is_odd:
        real, imaginary = tile[1:-1:2], tile[2::2]
        forward.append(partial(_times_i, imaginary, real))
        backward.insert(0, partial(_times_i, real, imaginary))
    return forward, backward


def _times_i(real: NDArray, imaginary: NDArray) -> None:
    """Multiply by i in place. With the parts given in the other order, multiply by -i."""
    real[...], imaginary[...] = -imaginary, real.copy()


def _between_walls(source: NDArray, target: NDArray, axis: int, is_odd: bool) -> Actions:
    """Return the cosine transforms, or the sine transforms of a first derivative if `is_odd`.

    A sine is stored where the cosine of the same wavenumber is.
    """
    source, target = as_real(source), as_real(target)
    transform = fft.dst if is_odd else fft.dct
    forward: list[Action] = [partial(transform, source, 2, (axis,), _UNSCALED, target)]
    backward: list[Action] = [partial(transform, target, 3, (axis,), _UNSCALED, source)]
    if is_odd:
        # The library has sines 1..n. Sine 0 vanishes, and sine n is no cosine's derivative.
        modes = target.swapaxes(0, axis)
        forward.append(partial(_shift_up, modes))
        backward.insert(0, partial(_shift_up, modes[::-1]))
    return forward, backward


def _shift_up(modes: NDArray) -> None:
    modes[1:] = modes[:-1].copy(order="K")
    modes[0] = 0


BACKENDS = [Ducc()]
