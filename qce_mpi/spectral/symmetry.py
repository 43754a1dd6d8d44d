"""This module keeps the Hermitian symmetry that the spectrum of a real field has."""

import numpy as np
from numpy.typing import NDArray

from qce_mpi.spectral.layout import Layout
from qce_mpi.spectral.stages import as_complex


class Symmetriser:
    """A symmetriser restores c(-k) = conj c(k) on the planes where a halved spectrum stores both.

    Round-off breaks the symmetry. The real transform hides the broken part from the pointwise
    terms, so the predictor or an unstable linear term would grow it unchecked.
    """

    def __init__(self, layout: Layout) -> None:
        grid, tiling, halved = layout.grid, layout.tiling, layout.grid.halved_axis
        self._comm = layout.x_comm
        self._is_needed = False
        if halved is None or not any(grid.periodic[:halved]):
            return
        paired = np.flatnonzero(grid.weights(halved)[layout.spectral_block[halved]] == 1)
        if paired.size == 0:
            return
        self._is_needed = True
        modes = np.arange(tiling.columns // 2).reshape(tiling.column_shape[:-1])
        self._tile, self._column = np.divmod(modes.take(paired, halved - 1), tiling.width // 2)
        self._x_mirror = -np.arange(grid.shape[0]) % grid.shape[0] if grid.periodic[0] else None
        self._mirrors_y = halved == 2 and grid.periodic[1]
        if self._mirrors_y:
            # A y mode's mirror image may be on another rank of this one's process column.
            y_modes = layout.spectral_block[1]
            stops = self._comm.allgather(y_modes.stop)
            images = -np.arange(y_modes.start, y_modes.stop) % grid.shape[1]
            owners = np.searchsorted(stops, images, side="right")
            self._counts = np.bincount(owners, minlength=self._comm.size)
            self._sent_order = np.lexsort((images, owners))
            self._arrival_order = np.argsort(owners, kind="stable")

    def __call__(self, spectra: NDArray) -> None:
        """Symmetrise `spectra`, shaped (field, tile, row, column), in place. This is collective."""
        if not self._is_needed:
            return
        modes = as_complex(spectra)
        planes = modes[:, self._tile, :, self._column]  # shaped (y, ..., field, x)
        image = planes if self._x_mirror is None else planes[..., self._x_mirror]
        if self._mirrors_y:
            sent = np.ascontiguousarray(image[self._sent_order])
            arrived = np.empty_like(sent)
            counts = (self._counts * sent[0].size).tolist()
            self._comm.Ialltoallv([sent, counts], [arrived, counts]).Wait()
            sent[self._arrival_order] = arrived
            image = sent
        modes[:, self._tile, :, self._column] = 0.5 * (planes + image.conj())
