"""The `progress` attribute of a checkpoint. Each item is named here, so that no renaming in the
code can change the format."""

import math
from collections.abc import Mapping
from typing import Any

from qce_mpi.stepping.state import Caution, Moments, Pace, Progress


def stored_progress(progress: Progress) -> dict[str, Any]:
    (moments,) = progress.fields
    return {
        "mean": moments.mean,
        "initial_spread": moments.initial_spread,
        "spread": moments.spread,
        "mass": moments.mass,
        "step": progress.step,
        "time": progress.time,
        "energy": progress.energy,
        "last_dt": progress.last_dt,
        "earlier_dt": progress.earlier_dt,
        "next_dt": progress.pace.next_dt,
        "dt_ceiling": progress.pace.ceiling,
        "dissipation": progress.caution.dissipation,
        "energy_noise": progress.caution.energy_noise,
        "double_until": progress.caution.double_until,
        "double_wait": progress.caution.wait,
        "lowest_argument": None
        if progress.lowest_argument == math.inf
        else progress.lowest_argument,
    }


def read_progress(items: Mapping[str, Any], version: int) -> Progress:
    caution = Caution()  # with which the next step is in double precision, as all were in version 1
    if version > 1:
        caution = Caution(
            dissipation=items["dissipation"],
            energy_noise=items["energy_noise"],
            double_until=items["double_until"],
            wait=items["double_wait"],
        )
    moments = Moments(
        mean=items["mean"],
        initial_spread=items["initial_spread"],
        spread=items["spread"],
        mass=items["mass"],
    )
    lowest = items.get("lowest_argument")
    return Progress(
        fields=[moments],
        step=items["step"],
        time=items["time"],
        energy=items["energy"],
        last_dt=items["last_dt"],
        earlier_dt=items["earlier_dt"],
        pace=Pace(next_dt=items["next_dt"], ceiling=items["dt_ceiling"]),
        lowest_argument=math.inf if lowest is None else lowest,
        caution=caution,
    )
