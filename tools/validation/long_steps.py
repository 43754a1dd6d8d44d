"""The statistics of long steps against the default accuracy's, and against another seed's."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from qce_mpi.analysis.morphology import radius_of
from qce_mpi.report.results import Results
from qce_mpi.spectral.grid import Array
from validation.workshop import Workshop


def ternary_phases() -> float:
    """The energy density of each of the three phases of `ternary-spinodal`."""

    def density(q: float) -> float:
        p = 1 - 2 * q
        return float(p * np.log(p) + 2 * q * np.log(q) + 3.5 * (2 * p * q + q * q))

    return float(minimize_scalar(density, bounds=(1e-6, 0.2)).fun)


class Case(NamedTuple):
    job: str
    shape: list[int]
    end: float
    keys: dict[str, Any] = {}
    phases: float = 0.0  # their energy density, where the analysis cannot know it
    has_droplets: bool = False


FLORY_HUGGINS = {"model.potential": "flory-huggins", "model.constants.theta": -2}
CASES = {
    "critical-2d": Case("benchmark", [1024] * 2, 1e4),
    "off-critical-2d": Case("off-critical", [1024] * 2, 1e4, has_droplets=True),
    "critical-3d": Case("benchmark", [128] * 3, 1000),
    "off-critical-3d": Case(
        "off-critical", [128] * 3, 1000, {"initial.mean": -0.5}, has_droplets=True
    ),
    "flory-huggins": Case("benchmark", [768] * 2, 300, FLORY_HUGGINS | {"grid.length": 384}),
    "facets": Case("faceted-coarsening-2d", [512] * 2, 2000),
    "ternary": Case("ternary-spinodal", [512] * 2, 3000, {}, ternary_phases(), has_droplets=True),
    "grains": Case("grain-growth", [640] * 2, 200, has_droplets=True),
}
SHARES_OF_END = np.array([0.1, 0.2, 0.5, 1.0])


def run(shop: Workshop, name: str, accuracy: str, seed: int) -> Results:
    case = CASES[name]
    keys = case.keys | {"grid.shape": case.shape, "initial.seed": seed, "time.end": case.end}
    keys |= {"time.accuracy": accuracy, "time.tolerance": 1e-4}
    times = (case.end * SHARES_OF_END).tolist()
    for output, at in {"analysis": times, "morphology": times, "snapshots": []}.items():
        keys |= {f"output.{output}.at": at}
    return shop.run(case.job, f"{name}-{accuracy}-{seed}", keys)


def statistics(found: Results, case: Case) -> dict[str, Array]:
    """Each has a row for each time. The fields of these models are alike, so they are pooled."""
    times, views = case.end * SHARES_OF_END, found.each_field
    rows = np.flatnonzero(np.isin(found.analysis["time"], times))
    energy = found.diagnostics["energy"][np.isin(found.diagnostics["time"], times)]
    excess = found.analysis["excess_energy"][rows]
    spectra = np.mean([[view.shells(row)[1] for row in rows] for view in views], axis=0)
    k = found.shells(rows[0])[0]
    measures = {
        "energy": np.where(np.isnan(excess), energy - case.phases * found.grid.volume, excess),
        "length_moment": np.mean([view.analysis["length_moment"][rows] for view in views], axis=0),
        "structure": spectra * k ** (found.grid.ndim - 1),
    }
    if case.has_droplets:
        table = np.genfromtxt(found.folder.domains, delimiter=",", names=True)
        own = (table[table["time"] == time] for time in times[1:])  # Droplets may form late.
        radii = [
            np.repeat(radius_of(t["volume"], found.grid.ndim), t["count"].astype(int)) for t in own
        ]
        measures["number"] = np.array([len(each) for each in radii])
        measures["quartiles"] = np.array([np.quantile(each, [0.25, 0.5, 0.75]) for each in radii])
    return measures


def differences(first: dict[str, Array], second: dict[str, Array]) -> dict[str, float]:
    """The largest over the times. Where a time has many numbers, it is that of their sum."""
    found = {}
    for name, values in first.items():
        rows, others = values.reshape(len(values), -1), second[name].reshape(len(values), -1)
        found[name] = float(np.max(np.abs(rows - others).sum(axis=1) / rows.sum(axis=1)))
    return found


def reproduce(shop: Workshop) -> dict[str, Any]:
    numbers = {}
    for name, case in CASES.items():
        exact, long = (run(shop, name, accuracy, 0) for accuracy in ("trajectory", "statistics"))
        reference, ours = statistics(exact, case), statistics(long, case)
        numbers[name] = {
            "from_the_default": differences(reference, ours),
            "from_another_seed": differences(
                ours, statistics(run(shop, name, "statistics", 1), case)
            ),
            "number_at_the_end": int(reference.get("number", [0])[-1]),
            "gain": {
                "steps": exact.status["step"] / long.status["step"],
                "iterations": exact.diagnostics["iterations"].sum()
                / long.diagnostics["iterations"].sum(),
                "seconds": exact.status["wall_seconds"] / long.status["wall_seconds"],
            },
        }
    return numbers
