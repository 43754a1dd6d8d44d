"""What single precision must leave true, and when it must stand back."""

import numpy as np
import pytest

import qce_mpi
from tests.support import reference, runs

WELLS = "{height}*((u - {middle})^2 - {half}^2)^2"
# The same wells multiplied out, so that single precision cancels to nothing.
EXPANDED = "(u^4 - 4*300*u^3 + (6*300^2 - 2)*u^2 + (4*300 - 4*300^3)*u + (300^2 - 1)^2)/4"


def quench(middle=0.0, half=1.0, height=0.25, kappa=1.0, mobility=1.0, end=300.0, offset=0.0):
    curvature = 4 * height * half**2
    length = np.sqrt(kappa / curvature)
    wells = WELLS.format(height=height, middle=middle, half=half)
    job = runs.job(
        (30, 36),
        end * length**2 / (mobility * curvature),
        grid__length=[30 * length, 36 * length],
        model={"energy": f"{wells} + {offset} + {kappa}*(ux^2 + uy^2)/2", "mobility": mobility},
        initial={"mean": middle + 0.1 * half, "amplitude": 0.1 * half},
    )

    def energy(u):
        box, v = reference.Box(u.shape, job.grid.length), u - middle
        return box.cell * np.sum(
            height * (v**2 - half**2) ** 2 + offset - kappa * v * box.lap(v) / 2
        )

    return job, energy


CASES = {
    "plain": {},
    "SI": {"middle": 0.5, "half": 0.2, "height": 4e9, "kappa": 6e-9, "mobility": 3e-26},
    "atoms a cubic metre": {
        "middle": 4e28,
        "half": 2e28,
        "height": 1e-105,
        "kappa": 3e-66,
        "mobility": 1e30,
    },
    "large mean": {"middle": 1e5},
    "energy through zero": {"offset": -0.15},
    "to rest": {"end": 1e7},
}


def counts(folder):
    timing = qce_mpi.read_status(folder)["timing"]
    return timing["single_iterations"], timing["iterations"] - timing["single_iterations"]


@pytest.mark.parametrize("case", CASES)
def test_what_auto_precision_promises(tmp_path, case):
    job, energy = quench(**CASES[case])
    seen = []
    qce_mpi.run(job, tmp_path, callback=lambda s: seen.append((energy(s.u), s.u.mean())))
    table, (true_energy, mean) = runs.table(tmp_path), np.transpose(seen)
    single, double = counts(tmp_path)
    assert single > 300 and (double > 0 if case == "to rest" else double < 0.05 * single)
    size = np.abs(true_energy).max()
    assert np.abs(table["energy"] / true_energy - 1).max() < 1e-6
    assert np.diff(table["energy"]).max() < 1e-14 * size
    assert np.diff(true_energy).max() < (1e-14 if case != "large mean" else 1e-11) * size
    scale = np.abs(runs.final_field(tmp_path)).max()
    assert np.abs(mean - mean[0]).max() < 1e-13 * scale
    assert table["mass"] / np.prod(job.grid.length) == pytest.approx(mean, abs=1e-13 * scale)


def test_a_snapshot_is_the_state_in_double_precision(tmp_path):
    import h5py

    qce_mpi.run(runs.job((24, 20), 50.0), tmp_path)
    assert counts(tmp_path)[1] == 0
    with h5py.File(runs.files(tmp_path, "checkpoints")[-1], "r") as file:
        state = np.fft.irfft2(file["spectrum"][...].view(complex), (24, 20), norm="forward")
    snapshot = runs.field(runs.files(tmp_path, "snapshots")[-1])
    assert np.abs(snapshot - state).max() < 1e-14


def test_both_precisions_take_about_the_same_path(tmp_path):
    for precision in ("auto", "double"):
        qce_mpi.run(runs.job((48, 48), 100.0, solver__precision=precision), tmp_path / precision)
    assert counts(tmp_path / "double")[0] == counts(tmp_path / "auto")[1] == 0
    assert sum(counts(tmp_path / "auto")) < 1.03 * sum(counts(tmp_path / "double"))
    difference = runs.final_field(tmp_path / "auto") - runs.final_field(tmp_path / "double")
    assert np.sqrt(np.mean(difference**2)) < 1e-3


@pytest.mark.parametrize(
    "keys", [{"time__dt": 0.1}, {"solver__tolerance": 1e-9}, {"time__tolerance": 1e-7}]
)
def test_a_tight_solve_never_tries_single(tmp_path, keys):
    qce_mpi.run(runs.job(end=0.5, initial__mean=0.2, **keys), tmp_path)
    assert counts(tmp_path)[0] == 0


@pytest.mark.parametrize(
    "keys",
    [
        {"model__energy": f"{EXPANDED} + (ux^2 + uy^2)/2", "initial__mean": 300.0},
        {"model": {"potential": "flory-huggins", "constants": {"theta": -4}}, "grid__length": 4},
        {"initial": {"mean": 0.3, "amplitude": 1e-9}},
    ],
)
def test_where_single_cannot_serve_it_costs_little_and_changes_nothing(tmp_path, keys):
    for precision in ("auto", "double"):
        job = runs.job((20, 20), 20.0, solver__precision=precision, **keys)
        qce_mpi.run(job, tmp_path / precision)
    assert counts(tmp_path / "auto")[1] > 0
    assert sum(counts(tmp_path / "auto")) < 1.35 * sum(counts(tmp_path / "double"))
    ours, exact = (runs.final_field(tmp_path / name) for name in ("auto", "double"))
    assert np.abs(ours - exact).max() < 0.01 * np.ptp(exact)


def test_a_sliver_of_a_step_does_not_raise_the_energy():
    with qce_mpi.Simulation(runs.job((32, 32), 100.0)) as simulation:
        for time in range(10, 60, 5):
            assert simulation.run(time).energy >= simulation.step(time + 1e-9).energy
