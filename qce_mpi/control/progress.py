"""Holds the numbers from which the next step is decided. They are equal on every rank."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple


@dataclass
class Moments:
    """These describe one field. Its mean and its spread at the start fix its scales.

    A spread is the RMS distance from that mean. The peaks are the largest values that the start's
    mobility and source take anywhere and at any time, or zero if those were not measured.
    """

    mean: float
    initial_spread: float
    spread: float
    mass: float = 0.0
    widest_spread: float = 0.0
    peak_mobility: float = 0.0
    peak_source: float = 0.0


class ControllerState(NamedTuple):
    """`ceiling` bounds the steps after a solve has failed. Zero means that a value is not set."""

    next_dt: float = 0.0
    ceiling: float = 0.0


class PrecisionState(NamedTuple):
    """Attributes:
    dissipation: The last step lost this much energy.
    energy_noise: Single precision would put this error into the energy.
    double_until: Single precision is not tried again before this step.
    wait: It was set aside for so many steps when it failed last.
    """

    dissipation: float = 0.0
    energy_noise: float = 0.0
    double_until: int = 0
    wait: int = 0


@dataclass
class Progress:
    """Attributes:
    scales_time: A model that changes in time takes its scales from this time.
    last_dt, earlier_dt: These are the last two steps, or zero where there was none.
    lowest_argument: No logarithm with a floor has had a lower argument in any step.
    """

    fields: list[Moments]
    step: int = 0
    time: float = 0.0
    energy: float = 0.0
    elastic_energy: float = 0.0
    scales_time: float = 0.0
    last_dt: float = 0.0
    earlier_dt: float = 0.0
    lowest_argument: float = math.inf
    controller: ControllerState = field(default_factory=ControllerState)
    precision: PrecisionState = field(default_factory=PrecisionState)
