"""This module writes and reads the `progress` attribute of a checkpoint.

Each item is named here, so that no renaming in the code can change the format.
"""

import math
from collections.abc import Mapping
from typing import Any

from qce_mpi.control.progress import ControllerState, Moments, PrecisionState, Progress

# These items have the names of the attributes of Moments and of Progress that hold them.
_SPREADS = ("initial_spread", "spread", "widest_spread")
_MOMENTS = ("mean", *_SPREADS, "peak_mobility", "peak_source", "mass")
_OF_THE_RUN = ("step", "time", "energy", "elastic_energy", "scales_time", "last_dt", "earlier_dt")


def stored_progress(progress: Progress) -> dict[str, Any]:
    lowest = progress.lowest_argument
    return {
        "fields": [{name: getattr(field, name) for name in _MOMENTS} for field in progress.fields],
        **{name: getattr(progress, name) for name in _OF_THE_RUN},
        "next_dt": progress.controller.next_dt,
        "dt_ceiling": progress.controller.ceiling,
        "dissipation": progress.precision.dissipation,
        "energy_noise": progress.precision.energy_noise,
        "double_until": progress.precision.double_until,
        "double_wait": progress.precision.wait,
        "lowest_argument": None if lowest == math.inf else lowest,
    }


def read_progress(items: Mapping[str, Any], version: int) -> Progress:
    if version == 1:
        items = _from_version_1(items)
    return Progress(
        fields=[Moments(**{name: field[name] for name in _MOMENTS}) for field in items["fields"]],
        **{name: items[name] for name in _OF_THE_RUN},
        controller=ControllerState(next_dt=items["next_dt"], ceiling=items["dt_ceiling"]),
        lowest_argument=math.inf if items["lowest_argument"] is None else items["lowest_argument"],
        precision=PrecisionState(
            dissipation=items["dissipation"],
            energy_noise=items["energy_noise"],
            double_until=items["double_until"],
            wait=items["double_wait"],
        ),
    )


def _from_version_1(items: Mapping[str, Any]) -> dict[str, Any]:
    """Fill in what version 1 lacked, so that the next step is in double precision, as all were.

    That version had one field, and kept its items at the top level.
    """
    field = {**items, "widest_spread": items["spread"], "peak_mobility": 0, "peak_source": 0}
    return {
        **items,
        "fields": [field],
        **dict.fromkeys(("dissipation", "energy_noise", "double_until", "double_wait"), 0),
        "elastic_energy": 0.0,
        "scales_time": 0.0,
        "lowest_argument": None,
    }
