"""The work of late, faceted and deep coarsening. Counts, so the machine need not be idle."""

from typing import Any

import numpy as np

import qce_mpi
from benchmarks.harness import save

BLEND = "(u*log(u) + (1 - u)*log(1 - u))/1000 + 0.08*u*(1 - u) + 0.08*grad2(u)/12"
CHAIN = "u*log(u)/100 + (1 - u)*log(1 - u) + 0.8*u*(1 - u) + grad2(u)/2"
FLOORED = {"model.mobility": "u*(1 - u)", "model.log_floor": 1e-3, "grid.shape": [64, 64]}


def faceted(anisotropy: str, alpha: float, form: str, beta: float = 0.0) -> dict[str, Any]:
    model = {"anisotropy": anisotropy, "alpha": alpha, "anisotropy_form": form, "beta": beta}
    return {"grid.shape": [96, 96], "model": model}


JOBS: dict[str, dict[str, Any]] = {
    "isotropic": {"grid.shape": [96, 96]},
    "late": {"grid.shape": [128, 128], "time.end": 1e6},
    "fourfold, paper": faceted("fourfold", 0.05, "paper"),
    "fourfold, interface": faceted("fourfold", 0.05, "interface"),
    "fourfold, gradient": faceted("fourfold", 0.05, "gradient"),
    "twofold, interface": faceted("twofold", 0.2, "interface"),
    "strong fourfold, interface": faceted("fourfold", 0.2, "interface", beta=0.5),
    "Flory-Huggins": {
        "grid": {"shape": [96, 96], "length": 32},
        "model": {"potential": "flory-huggins", "constants": {"theta": -3}},
        "time.end": 60,
    },
    "blend": FLOORED
    | {"model.energy": BLEND, "grid.length": 10, "time.end": 100}
    | {"initial.mean": 0.5, "initial.distribution": "normal"},
    "condensate": FLOORED
    | {"model.energy": CHAIN, "time.end": 2e4, "initial.mean": 0.1, "initial.amplitude": 0.005},
}


def work(job: Any) -> dict[str, int]:
    records = []
    with qce_mpi.Simulation(job) as simulation:
        simulation.run(callback=lambda own: records.append(own.record))
    sums = {
        name: int(np.sum([getattr(r, name) for r in records]))
        for name in ("iterations", "transforms")
    }
    return {"steps": len(records), **sums}


if __name__ == "__main__":
    jobs = {name: qce_mpi.load_job(None, keys) for name, keys in JOBS.items()}
    jobs["iron-chromium"] = qce_mpi.load_job("iron-chromium")
    for name in ("late", "Flory-Huggins", "iron-chromium"):
        jobs[f"{name}, unfiltered"] = qce_mpi.load_job(jobs[name], {"time.filter": False})
    save("hard_jobs", {name: work(job) for name, job in jobs.items()})
