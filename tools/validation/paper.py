"""The counterpart of each figure in sections 4 and 5 of the QCE paper."""

import json
from typing import Any

import h5py
import numpy as np

import qce_mpi
from qce_mpi.analysis.growth import fit_power_law
from qce_mpi.job.physics import build_model
from qce_mpi.model.named import POTENTIALS
from qce_mpi.model.spinodal import sampled
from qce_mpi.report.drawing import draw_field, panels
from qce_mpi.report.results import Results
from validation.workshop import Workshop, effort

SHAPES = ("twofold-weak", "twofold-strong", "fourfold-weak", "fourfold-strong")
EVOLUTIONS = {
    "spinodal": ("spinodal-000", "spinodal-070", "spinodal-095"),
    "droplets": ("two-droplets",),
    "facets": ("faceted-droplet", "faceted-two-droplets", "faceted-random"),
}


def potentials(shop: Workshop) -> dict[str, Any]:
    figure, all_axes = panels(1, 3, 4.0, 3.2)
    spinodals = {}
    for axes, name in zip(all_axes, POTENTIALS, strict=True):
        job = qce_mpi.load_job(None, {"model.potential": name})
        potential, u = build_model(job).potential, np.linspace(-1.3, 1.3, 1001)
        edges = np.ravel(qce_mpi.dispersion(job)["spinodal"])
        axes.plot(u, sampled(potential, u), edges, sampled(potential, edges), "ro")
        axes.set(xlabel="u", title=name)
        spinodals[name] = edges.tolist()
    shop.keep("potentials", figure)
    return spinodals


def dispersions(shop: Workshop) -> dict[str, Any]:
    numbers = {}
    for name, job in (("isotropic", "spinodal-000"), ("fourfold", "faceted-random")):
        found = qce_mpi.dispersion(job, out=shop.figures / f"dispersion-{name}")
        numbers[name] = {
            key: found[key] for key in ("unstable_band", "fastest_wavenumber", "fastest_rate")
        }
    return numbers


def evolution(shop: Workshop, name: str, runs: list[Results]) -> dict[str, Any]:
    figure, all_axes = panels(len(runs), 3, 3.8, 3.3)
    numbers = {}
    for run, (*pictures, curve) in zip(runs, all_axes.reshape(-1, 3), strict=True):
        files = run.field_files()
        for axes, path in zip(pictures, (files[0], files[-1]), strict=True):
            field = run.read_slice(path)
            title = f"{run.label}, t = {field.time:g}"
            image = draw_field(axes, field.values, run.grid.length, (-1, 1), title)
        figure.colorbar(image, ax=axes)
        time, energy = run.diagnostics["time"], run.diagnostics["energy"]
        shown = time >= time[-1] / 1000  # the first instant of a noisy start would dwarf the rest
        curve.semilogx(time[shown], energy[shown])
        curve.set(xlabel="t", title="Energy")
        numbers[run.label] = effort(run) | {"final_range": [field.values.min(), field.values.max()]}
    shop.keep(name, figure)
    return numbers


def coarsening_rate(shop: Workshop) -> dict[str, Any]:
    """The paper's box holds too few domains for the report's window, so this one is fixed."""
    table = shop.run("coarsening-rate").analysis
    window = (table["time"] >= 0.2) & (table["time"] <= 5)
    law = fit_power_law(table["time"][window], table["excess_energy"][window])
    figure, (axes,) = panels(1, 1, 5.0, 3.8)
    axes.loglog(table["time"][1:], table["excess_energy"][1:], ".-")
    ends = np.array([law.start, law.end])
    axes.loglog(ends, law.prefactor * ends**law.exponent, "k--", label=f"slope {law.exponent:.2f}")
    axes.set(xlabel="t", title="Energy")
    axes.legend()
    shop.keep("coarsening-rate", figure)
    return law._asdict()


def shapes(shop: Workshop) -> dict[str, Any]:
    keys = (
        "alpha",
        "radius_ratio",
        "measured_radius_ratio",
        "missing_half_width",
        "measured_half_width",
    )
    found = {
        job: qce_mpi.wulff(snapshot=shop.run(job).folder.path, out=shop.figures / job)
        for job in SHAPES
    }
    return {job: {key: numbers[key] for key in keys} for job, numbers in found.items()}


def crystal(shop: Workshop) -> dict[str, Any]:
    """The radii along a cube's axis and its diagonal, whose Wulff planes give their ratio."""
    run = shop.run("faceted-3d")
    with h5py.File(run.field_files()[-1], "r") as file:
        u = file["u"][...]
    along, x = np.arange(u.shape[0]), run.grid.points(0)

    def crossing(line: np.ndarray) -> float:
        outside = int(np.argmax(line > 0))
        return float(np.interp(0, line[outside - 1 : outside + 1], x[outside - 1 : outside + 1]))

    figure, (left, right) = panels(1, 2, 4.2, 4.0)
    whole = np.pad(u, (u.shape[0], 0), "symmetric")
    draw_field(left, whole[:, :, u.shape[0]], (2 * np.pi,) * 2, (-1, 1), "faceted-3d, middle of z")
    right.remove()
    solid = figure.add_subplot(1, 2, 2, projection="3d")
    solid.voxels(whole[::2, ::2, ::2] < 0, facecolors="C0")
    solid.set_aspect("equal")
    solid.set_axis_off()
    shop.keep("crystal", figure)
    ratio = crossing(u[:, 0, 0]) / (3**0.5 * crossing(u[along, along, along]))
    # The nearest plane along the axis tilts towards a diagonal.
    tilt, alpha = np.linspace(0, 1.5, 1501), run.job.model.alpha
    gamma = 1 + alpha * (4 * np.cos(tilt) ** 4 + 2 * np.sin(tilt) ** 4 - 3)
    wulff = (gamma / np.cos(tilt)).min() / (1 - 5 * alpha / 3)
    return effort(run) | {"axis_over_diagonal": ratio, "wulff": wulff}


def reproduce(shop: Workshop) -> dict[str, Any]:
    numbers = {"spinodal_intervals": potentials(shop), "dispersion": dispersions(shop)}
    for name, jobs in EVOLUTIONS.items():
        numbers |= evolution(shop, name, [shop.run(job) for job in jobs])
    numbers |= {"coarsening-rate": coarsening_rate(shop), "faceted-3d": crystal(shop)} | shapes(
        shop
    )
    shop.launch("converge", "time-order", "--levels", 4, "--factors", "", "--out", shop.figures)
    return numbers | {
        "time-order": json.loads((shop.figures / "converge.json").read_text())["time"]
    }
