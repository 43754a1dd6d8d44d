"""An off-critical quench over four seeds."""

import csv
from typing import Any

import numpy as np

from qce_mpi.report.domain_figures import draw_sizes
from qce_mpi.report.drawing import panels
from qce_mpi.report.results import Results, average
from validation.workshop import Workshop


def reproduce(shop: Workshop) -> dict[str, Any]:
    home = shop.home / "ripening"
    shop.launch("sweep", "off-critical", "--vary", "initial.seed=0,1,2,3", "--out", home)
    with (home / "sweep.csv").open() as file:
        *rows, mean = csv.DictReader(file)
    runs = [Results(home / row["run"]) for row in rows]
    laws, (figure, (growth, sizes)) = average(runs), panels(1, 2, 5.2, 3.8)
    law, shown = laws.fits["length_moment"], laws.time > 100
    assert laws.errors is not None
    lengths, errors = laws.measures["length_moment"][shown], laws.errors["length_moment"][shown]
    growth.errorbar(laws.time[shown], lengths, errors, fmt=".", capsize=2, label="mean of 4 seeds")
    ends, label = np.array([law.start, law.end]), f"exponent {law.exponent:.3f}"
    growth.loglog(ends, law.prefactor * ends**law.exponent, "k--", label=label)
    growth.set(xlabel="t", title="Domain size from the structure factor")
    growth.legend()
    draw_sizes(sizes, runs)
    shop.keep("ripening", figure)
    return mean | {name: fit._asdict() for name, fit in laws.fits.items()}
