"""The arrays of a step, declared once for allocating them and for estimating them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qce_mpi.model.split import Split
from qce_mpi.parallel.buffers import DOUBLE, SINGLE, Buffer, Buffers, Pool, pool_bytes
from qce_mpi.spectral.grid import Array, block_shape
from qce_mpi.spectral.tiling import Tiling
from qce_mpi.stepping.methods import METHODS
from qce_mpi.stepping.settings import Settings
from qce_mpi.stepping.state import State
from qce_mpi.stepping.surroundings import Surroundings


@dataclass(frozen=True)
class Needs:
    tiling: Tiling
    split: Split
    settings: Settings

    @property
    def state(self) -> Buffers:
        return State.buffers(self.tiling, len(self.split.quadratics))

    def points(self, precision: np.dtype) -> Buffers:
        """The operands at the points, of the old state and of the candidate, in either order."""
        split, chunks, stages = (
            self.split,
            (self.tiling.chunks, self.tiling.chunk_room),
            self._stages,
        )
        kept = Buffer((len(split.operands) + len(split.carried), *chunks), precision)
        staged = len(split.quadratics) if stages > 1 and split.flux_operands else 0
        return {
            "first": kept,
            "second": kept,
            "stages": Buffer((stages, staged, *chunks), precision),
        }

    @property
    def surroundings(self) -> Buffers:
        return Surroundings.buffers(self.tiling, self.split)

    @property
    def _stages(self) -> int:
        return self.settings.tableau.stages

    def solve(self, precision: np.dtype) -> Buffers:
        """Which hold nothing between steps."""
        shape = (self._stages * len(self.split.quadratics), *self.tiling.shape)
        own = {"unknowns": Buffer(shape, precision)}
        if self.settings.reopens:  # It has the old state during a solve, and then the filtered X.
            own["single"] = Buffer(shape, SINGLE)
        if self.split.noise_operands:
            own["noise"] = Buffer(shape, precision)
        if self.split.flux_operands:
            own["mu"] = Buffer(shape, precision)
        return own | dict(
            METHODS[self.settings.method].buffers(self.settings, Buffer(shape, precision))
        )

    @property
    def fields(self) -> Buffers:
        """In the job's units and in natural order, for outputs. They borrow the solve's memory."""
        shape = (len(self.split.quadratics), *block_shape(self.tiling.block))
        return {"fields": Buffer(shape, DOUBLE)}

    def pools(self, precision: np.dtype) -> dict[str, int]:
        """The bytes of each, if no step goes beyond this precision."""
        return {
            "state": pool_bytes(self.state),
            "surroundings": pool_bytes(self.surroundings),
            "points": pool_bytes(self.points(precision)),
            "solve": pool_bytes(self.solve(precision), self.fields),
        }


class Workspace:
    """Both precisions use the same memory, so a run in single touches only a part of it."""

    def __init__(self, needs: Needs) -> None:
        self._needs = needs
        self._pools = {name: Pool(size) for name, size in needs.pools(DOUBLE).items()}

    def state(self) -> dict[str, NDArray]:
        return self._pools["state"].arrays(self._needs.state)

    def surroundings(self) -> dict[str, NDArray]:
        return self._pools["surroundings"].arrays(self._needs.surroundings)

    def points(self, precision: np.dtype) -> dict[str, NDArray]:
        return self._pools["points"].arrays(self._needs.points(precision))

    def solve(self, precision: np.dtype) -> dict[str, NDArray]:
        return self._pools["solve"].arrays(self._needs.solve(precision))

    def fields(self) -> Array:
        return self._pools["solve"].arrays(self._needs.fields)["fields"]
