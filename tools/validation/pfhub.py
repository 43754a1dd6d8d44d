"""PFHub benchmark 1 (NIST and CHiMaD), beside the results that others have published there."""

from typing import Any

import numpy as np

from qce_mpi.report.drawing import panels
from validation.workshop import Workshop, effort

TIMES = (0, 10, 20, 100, 1000)
OTHERS = {
    "pfhub-1a": {
        "ETDRK4 reference": (319.201, 297.96, 213.16, 136.47, 85.95),
        "MEUMAPPS (S. DeWitt)": (319.07, 298.95, np.nan, 136.52, 85.31),
    },
    "pfhub-1b": {
        "ETDRK4 reference": (319.043, 304.12, 209.43, 129.89, 73.98),
        "MEMPHIS (R. Dingreville)": (319.05, 304.08, 206.01, 128.07, 72.77),
        "MOOSE (M. Frichtl)": (np.nan, 301.6, 211.0, 130.8, 74.4),
    },
}


def reproduce(shop: Workshop) -> dict[str, Any]:
    figure, all_axes = panels(1, 2, 5.4, 4.0)
    numbers = {}
    for axes, (job, others) in zip(all_axes, OTHERS.items(), strict=True):
        run = shop.run(job)
        time, energy = run.diagnostics["time"], run.diagnostics["energy"]
        axes.loglog(time[time >= 1], energy[time >= 1], label="qce_mpi")
        for marker, (name, values) in zip("ox+", others.items(), strict=False):
            axes.loglog(TIMES[1:], values[1:], marker, mfc="none", ms=8, label=name)
        axes.set(xlabel="t", ylabel="free energy", title=job)
        axes.legend()
        ours = energy[np.isin(time, TIMES)]
        error = ours / others["ETDRK4 reference"] - 1
        numbers[job] = effort(run) | {"at_times": ours.tolist(), "relative_error": error.tolist()}
    shop.keep("pfhub", figure)
    return numbers
