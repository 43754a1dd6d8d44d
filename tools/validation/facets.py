"""Coarsening through faceted domains, in 2D and in 3D."""

from typing import Any

import h5py
import numpy as np

import qce_mpi
from qce_mpi.report.drawing import draw_field, panels
from qce_mpi.report.results import Results
from validation.workshop import Workshop, effort

NEAR = np.cos(np.radians(20))


def last_field(run: Results) -> np.ndarray:
    with h5py.File(run.field_files()[-1], "r") as file:
        return file["u"][...]


def draw_growth(axes: Any, run: Results) -> None:
    laws = run.laws
    axes.loglog(laws.time[1:], laws.measures["length_energy"][1:], ".", label="measured")
    if law := laws.fits.get("length_energy"):
        ends = np.array([law.start, law.end])
        label = f"exponent {law.exponent:.3f}"
        axes.loglog(ends, law.prefactor * ends**law.exponent, "k--", label=label)
    axes.set(xlabel="t", title="Volume for each unit of interface", xlim=(10, None), ylim=(2, None))
    axes.legend()


def in_the_plane(run: Results, row: np.ndarray) -> dict[str, Any]:
    picture, growth, normals = row
    title = f"512^2 at t = {run.status['time']:g}"
    draw_field(picture, last_field(run), run.grid.length, (-1, 1), title)
    draw_growth(growth, run)
    found = qce_mpi.wulff(snapshot=run.folder.path)
    normals.bar(found["normal_angle"], found["normal_density"], width=2)
    for low, high in found["missing_orientations"]:
        normals.axvspan(low, high, color="C3", alpha=0.15, lw=0)
    normals.set(xlim=(0, 180), xticks=range(0, 181, 45), xlabel="angle of the normal")
    normals.set(title="Normals; Wulff's gaps in red")
    return {key: found[key] for key in ("missing_half_width", "measured_half_width")}


def in_space(run: Results, row: np.ndarray) -> dict[str, Any]:
    """The share of the interface that faces a cube's diagonals, and its axes."""
    (picture, growth, normals), u = row, last_field(run)
    title = f"{len(u)}^3 at t = {run.status['time']:g}, middle of z"
    draw_field(picture, u[:, :, len(u) // 2], run.grid.length[:2], (-1, 1), title)
    draw_growth(growth, run)
    k, spectrum = 2j * np.pi * np.fft.fftfreq(len(u)), np.fft.fftn(u)
    waves = np.meshgrid(k, k, k, indexing="ij", sparse=True)
    slopes = np.array([np.fft.ifftn(wave * spectrum).real[np.abs(u) < 0.5] for wave in waves])
    area = np.linalg.norm(slopes, axis=0)
    n = slopes / area
    azimuth = np.degrees(np.arctan2(n[1], n[0]))
    normals.hist2d(azimuth, n[2], (72, 36), [(-180, 180), (-1, 1)], weights=area, cmap="Blues")
    normals.set(xlabel="azimuth", ylabel="z of the normal", title="Normals, by equal areas")
    normals.set(xticks=range(-180, 181, 90))
    return {
        "near_diagonals": np.average(np.abs(n).sum(axis=0) > NEAR * 3**0.5, weights=area),
        "near_axes": np.average(np.abs(n).max(axis=0) > NEAR, weights=area),
        "on_a_sphere": {"near_diagonals": 4 * (1 - NEAR), "near_axes": 3 * (1 - NEAR)},
    }


def reproduce(shop: Workshop) -> dict[str, Any]:
    figure, all_axes = panels(2, 3, 4.3, 3.9)
    numbers, parts = {}, {"faceted-coarsening-2d": in_the_plane, "faceted-coarsening-3d": in_space}
    for (job, measure), row in zip(parts.items(), all_axes.reshape(2, 3), strict=True):
        run = shop.run(job)
        laws = {name: law._asdict() for name, law in run.laws.fits.items()}
        numbers[job] = effort(run) | laws | measure(run, row)
    shop.keep("faceted-coarsening", figure)
    return numbers
