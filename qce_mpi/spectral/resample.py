"""This module interpolates a field spectrally onto another grid, reading it in pieces."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from ducc0 import fft

from qce_mpi.spectral.grid import Array, Block, Grid, block_shape
from qce_mpi.spectral.layout import row_chunks


def resample_axis(values: Array, axis: int, size: int, periodic: bool) -> Array:
    """Pad or cut the Fourier or cosine series along one axis. The mean is kept."""
    old = values.shape[axis]
    if old == size:
        return values
    values = np.moveaxis(values, axis, -1)
    if periodic:
        modes = np.fft.rfft(values, norm="forward")[..., : size // 2 + 1]
        if min(old, size) % 2 == 0:  # The coarser grid's Nyquist mode is two modes of the finer.
            modes[..., -1] *= 0.5 if old < size else 2.0
        result = np.fft.irfft(modes, size, norm="forward")
    else:
        padded = np.zeros((*values.shape[:-1], size))
        padded[..., :old] = fft.dct(values, 2, (values.ndim - 1,), 2)[..., :size]
        result = fft.dct(padded, 3, (values.ndim - 1,), 0)
    return np.moveaxis(result, -1, axis)


def resampled_block(
    read_rows: Callable[[slice], Array], source_shape: Sequence[int], grid: Grid, block: Block
) -> Array:
    """Return one block of the source on `grid`, reading all the source a few planes at a time."""
    if grid.ndim == 1:
        whole = read_rows(slice(0, source_shape[0]))
        return resample_axis(whole, 0, grid.shape[0], grid.periodic[0])[block]
    result = np.zeros(block_shape(block))
    largest = [source_shape[0], *map(max, source_shape[1:], grid.shape[1:])]
    longest = max(source_shape[0], grid.shape[0], math.prod(largest[1:]))
    for rows in row_chunks((source_shape[0], longest), 2**21):
        planes = read_rows(rows)
        for axis in range(1, grid.ndim):
            planes = resample_axis(planes, axis, grid.shape[axis], grid.periodic[axis])
            planes = planes[(slice(None),) * axis + (block[axis],)]
        impulses = np.eye(source_shape[0], rows.stop - rows.start, -rows.start)
        weights = resample_axis(impulses, 0, grid.shape[0], grid.periodic[0])[block[0]]
        for target_rows in row_chunks(result.shape, 2**21):
            result[target_rows] += np.tensordot(weights[target_rows], planes, 1)
    return result
