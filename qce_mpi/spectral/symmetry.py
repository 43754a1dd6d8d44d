"""Keeps a spectrum that of a real field."""

import numpy as np
from numpy.typing import NDArray

from qce_mpi.spectral.layout import Layout


class Symmetriser:
    """Restores c(-k) = conj c(k) on the planes where a halved spectrum stores both.

    Round-off breaks it. The real transform hides the broken part from the pointwise terms, so
    the predictor or an unstable linear term would grow it unchecked.
    """

    def __init__(self, layout: Layout) -> None:
        grid, halved = layout.grid, layout.grid.halved_axis
        self._comm = layout.x_comm
        self._planes: tuple[slice | list[int], ...] | None = None
        if halved is None or not any(grid.periodic[:halved]):
            return
        paired = np.flatnonzero(grid.weights(halved)[layout.spectral_block[halved]] == 1)
        if paired.size == 0:
            return
        self._planes = (slice(None),) * halved + (paired.tolist(),)
        self._x_mirror = -np.arange(grid.shape[0]) % grid.shape[0] if grid.periodic[0] else None
        self._mirrors_y = halved == 2 and grid.periodic[1]
        if self._mirrors_y:
            # A y mode's mirror image may be on another rank of this one's process column.
            own = layout.spectral_block[1]
            stops = self._comm.allgather(own.stop)
            images = -np.arange(own.start, own.stop) % grid.shape[1]
            owners = np.searchsorted(stops, images, side="right")
            self._counts = np.bincount(owners, minlength=self._comm.size)
            self._sent_order = np.lexsort((images, owners))
            self._arrival_order = np.argsort(owners, kind="stable")

    def __call__(self, spectrum: NDArray) -> None:
        if self._planes is None:
            return
        planes = spectrum[self._planes]
        image = planes if self._x_mirror is None else planes[self._x_mirror]
        if self._mirrors_y:
            sent = np.ascontiguousarray(image.swapaxes(0, 1)[self._sent_order])
            arrived = np.empty_like(sent)
            counts = (self._counts * sent[0].size).tolist()
            self._comm.Alltoallv([sent, counts], [arrived, counts])
            sent[self._arrival_order] = arrived
            image = sent.swapaxes(0, 1)
        spectrum[self._planes] = 0.5 * (planes + image.conj())
