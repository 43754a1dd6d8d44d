"""Everything that decides the next step. A checkpoint holds exactly this."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qce_mpi.parallel.buffers import DOUBLE, SINGLE, Buffer, Buffers
from qce_mpi.spectral.grid import Array
from qce_mpi.spectral.tiling import Tiling


@dataclass
class Moments:
    """Of one field. Its mean and its spread at the start fix its scales."""

    mean: float
    initial_spread: float
    spread: float  # the RMS distance from that mean
    mass: float = 0.0
    widest_spread: float = 0.0  # after any step so far
    peak_mobility: float = 0.0  # of the start, anywhere and at any time; zero if not measured
    peak_source: float = 0.0


class ControllerState(NamedTuple):
    """What a step controller remembers."""

    next_dt: float = 0.0  # zero until it has proposed one
    ceiling: float = 0.0  # set by a solve that failed; zero for none


class PrecisionState(NamedTuple):
    """What the choice of precision remembers."""

    dissipation: float = 0.0  # of the last step
    energy_noise: float = 0.0  # that single precision would put into the energy
    double_until: int = 0  # the step before which single precision is not tried again
    wait: int = 0  # steps, after it failed last


@dataclass
class Progress:
    """The numbers of a state, equal on every rank."""

    fields: list[Moments]
    step: int = 0
    time: float = 0.0
    energy: float = 0.0
    elastic_energy: float = 0.0
    scales_time: float = 0.0  # at which a model that changes in time is looked at for its scales
    last_dt: float = 0.0  # zero where there was no such step
    earlier_dt: float = 0.0
    lowest_argument: float = math.inf  # of a logarithm with a floor, in any step so far
    controller: ControllerState = field(default_factory=ControllerState)
    precision: PrecisionState = field(default_factory=PrecisionState)


@dataclass
class State:
    """Its arrays are tiled spectra, shaped (field, tile, row, column)."""

    progress: Progress
    spectrum: Array
    last_change: NDArray[
        np.float32
    ]  # over each field's scale; at order 4, the last step's second rise
    earlier_change: NDArray[np.float32]  # at order 4, its first

    @staticmethod
    def buffers(tiling: Tiling, fields: int) -> Buffers:
        shape = (fields, *tiling.shape)
        return {
            "spectrum": Buffer(shape, DOUBLE),
            "last_change": Buffer(shape, SINGLE),
            "earlier_change": Buffer(shape, SINGLE),
        }


class StepRecord(NamedTuple):
    """A row of diagnostics.csv."""

    step: int
    time: float
    dt: float
    energy: float
    mass: float
    dissipation: float
    iterations: int
    residual: float
    rejections: int
    transforms: int
    filtered: float
    work: float
    elastic_energy: float
