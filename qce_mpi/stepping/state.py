"""Everything that decides the next step. A checkpoint holds exactly this."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qce_mpi.spectral.grid import Array


@dataclass
class Progress:
    """The numbers of a state, equal on every rank."""

    mean: float
    initial_spread: float  # with the mean, it fixes the problem's scales
    spread: float  # the field's standard deviation
    step: int = 0
    time: float = 0.0
    energy: float = 0.0
    mass: float = 0.0
    next_dt: float = 0.0  # zero until a controller has proposed one
    last_dt: float = 0.0  # zero where there was no such step
    earlier_dt: float = 0.0
    dt_ceiling: float = 0.0  # set by a solve that failed; zero for none


@dataclass
class State:
    progress: Progress
    u: Array
    spectrum: Array  # real and imaginary parts side by side, as are the changes
    last_change: NDArray[np.float32]  # in units of the field's scale
    earlier_change: NDArray[np.float32]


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
