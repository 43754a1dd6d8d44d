"""The `progress` attribute of a checkpoint. Each item is named here, so that no renaming in the
code can change the format."""

import math
from collections.abc import Mapping
from typing import Any

from qce_mpi.control.progress import ControllerState, Moments, PrecisionState, Progress


def stored_progress(progress: Progress) -> dict[str, Any]:
    lowest = progress.lowest_argument
    return {
        "fields": [
            {
                "mean": moments.mean,
                "initial_spread": moments.initial_spread,
                "spread": moments.spread,
                "widest_spread": moments.widest_spread,
                "peak_mobility": moments.peak_mobility,
                "peak_source": moments.peak_source,
                "mass": moments.mass,
            }
            for moments in progress.fields
        ],
        "step": progress.step,
        "time": progress.time,
        "energy": progress.energy,
        "elastic_energy": progress.elastic_energy,
        "scales_time": progress.scales_time,
        "last_dt": progress.last_dt,
        "earlier_dt": progress.earlier_dt,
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
    fields = [
        Moments(
            mean=own["mean"],
            initial_spread=own["initial_spread"],
            spread=own["spread"],
            widest_spread=own["widest_spread"],
            peak_mobility=own["peak_mobility"],
            peak_source=own["peak_source"],
            mass=own["mass"],
        )
        for own in items["fields"]
    ]
    return Progress(
        fields=fields,
        step=items["step"],
        time=items["time"],
        energy=items["energy"],
        elastic_energy=items["elastic_energy"],
        scales_time=items["scales_time"],
        last_dt=items["last_dt"],
        earlier_dt=items["earlier_dt"],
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
    """Its one field's items are at the top. Its next step is in double precision, as all were."""
    return {
        **items,
        "fields": [
            {**items, "widest_spread": items["spread"], "peak_mobility": 0, "peak_source": 0}
        ],
        **dict.fromkeys(("dissipation", "energy_noise", "double_until", "double_wait"), 0),
        "elastic_energy": 0.0,
        "scales_time": 0.0,
        "lowest_argument": None,
    }
