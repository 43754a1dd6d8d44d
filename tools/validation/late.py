"""A critical quench on 4096^2 to t = 1e6, and its steps beside those of a small box."""

from typing import Any

import numpy as np

import qce_mpi
from validation.workshop import Workshop, effort

TIMES = [1e2, 1e3, 1e4, 1e5, 1e6]


def reproduce(shop: Workshop) -> dict[str, Any]:
    runs = {}
    for side, end in ((512, 1e5), (4096, 1e6)):
        keys = {"grid.shape": [side, side], "time.end": end, "output.snapshots.per_decade": 1}
        runs[side] = shop.run("coarsening-2d-large", f"late-{side}", keys)
    large = runs[4096]
    found = qce_mpi.write_report(large.folder.path, out=shop.figures / "late")
    return {
        "steps": {
            side: {t: int(np.sum(run.diagnostics["time"][1:] <= t)) for t in TIMES}
            for side, run in runs.items()
        },
        "4096": effort(large) | found["laws"][large.label] | found["structure"][large.label],
    }
