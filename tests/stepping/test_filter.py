"""The time filter: what it cures, and what still holds with it."""

import numpy as np
import pytest

import qce_mpi
from qce_mpi.stepping import step_solver
from tests.support import reference, runs


def run(job, **more):
    with qce_mpi.Simulation(job, **more) as simulation:
        return runs.records(simulation), simulation.u.copy()


def sines(points, mobility):
    return runs.job(
        [points],
        0.6 / mobility,
        grid__length=2,
        model={"energy": "(u^2 - 1)^2/4 + 1e-3*ux^2/2", "mobility": mobility},
        initial={"kind": "expression", "expression": "0.2*sin(4*pi*x)^5 + 0.8*sin(pi*x)"},
        output={"snapshots": {"at": []}, "analysis": {"every": 0.0012 / mobility}},
    )


@pytest.mark.parametrize(("points", "mobility"), [(255, 0.01), (256, 1.0), (400, 30.0)])
def test_a_smooth_start_with_many_outputs_grows_no_sawtooth(tmp_path, points, mobility):
    result = qce_mpi.run(sines(points, mobility), tmp_path)
    amplitudes = np.abs(np.fft.rfft(runs.final_field(tmp_path))) / points
    assert result.step <= 650 and amplitudes[-points // 8 :].max() < 1e-6


@pytest.mark.parametrize(
    "model",
    [
        {},
        {"mobility": "1 + u^2"},
        {"potential": "flory-huggins"},
        {"anisotropy": "fourfold", "anisotropy_form": "interface"},
    ],
)
def test_the_books_close_and_the_energy_falls(model):
    job = runs.job((32, 32), 200.0, model=model, time__filter=True, solver__tolerance=1e-12)
    table, u = run(job)
    change, lost, filtered = (
        np.diff(table["energy"]),
        table["dissipation"][1:],
        table["filtered"][1:],
    )
    assert np.abs(change + lost + filtered).max() < 1e-9 * np.abs(table["energy"]).max()
    assert np.all(change <= -0.499 * lost) and np.abs(filtered).max() > 1e-4
    assert np.ptp(table["mass"]) < 1e-13 * u.size
    energy_keys = {key: value for key, value in model.items() if key != "mobility"}
    expected = reference.energy(reference.Box(u.shape, 32), u, alpha=0.05, delta=0.1, **energy_keys)
    assert table["energy"][-1] == pytest.approx(expected, rel=1e-11)


def test_the_books_close_to_a_hundredth_at_default_settings():
    table, _ = run(runs.job((48, 48), 1000.0))
    change, lost = np.diff(table["energy"]), table["dissipation"][1:]
    allowed = 0.011 * lost + 1e-6 * table["energy"][1:]
    assert np.all(np.abs(change + lost + table["filtered"][1:]) < allowed) and change.max() < 0
    assert np.count_nonzero(table["filtered"]) > 0.9 * len(change)


@pytest.mark.parametrize(
    "keys",
    [
        {"time__dt": 0.5},
        {"time__dt": 0.5, "time__filter": True},
        {"solver__tolerance": 1e-9},
        {"time__filter": False},
    ],
)
def test_fixed_steps_and_tight_solves_are_the_pure_scheme(keys):
    table, _ = run(runs.job(end=20.0, **keys))
    assert table["step"][-1] > 30 and not table["filtered"].any()


def test_it_makes_late_coarsening_cheaper_and_no_less_accurate():
    job, found = runs.job((48, 48), 3e4), {}
    for name, keys in (
        ("filtered", {}),
        ("pure", {"time.filter": False}),
        ("exact", {"time.tolerance": 1e-6}),
    ):
        with qce_mpi.Simulation(qce_mpi.load_job(job, keys)) as simulation:
            early = runs.records(simulation, 500.0)["iterations"].sum()
            u = simulation.u.copy()
            late = 0 if name == "exact" else runs.records(simulation)["iterations"][1:].sum()
        found[name] = {"u": u, "iterations": early + late}
    errors = {name: np.std(found[name]["u"] - found["exact"]["u"]) for name in ("filtered", "pure")}
    assert errors["filtered"] < errors["pure"]
    assert found["filtered"]["iterations"] < found["pure"]["iterations"] / 1.4


def test_a_vanishing_mobility_is_cheaper_from_a_line_and_as_accurate(monkeypatch):
    job = runs.job((40, 40), 2000.0, model__mobility="max(0, 1 - u^2)")
    _, exact = run(qce_mpi.load_job(job, {"time.tolerance": 1e-6}))
    from_line, u = run(job)
    monkeypatch.setattr(step_solver, "_UNEVEN_MOBILITY", np.inf)
    from_parabola, v = run(job)
    assert from_line["iterations"].sum() < 0.8 * from_parabola["iterations"].sum()
    assert np.std(u - exact) < 1.5 * np.std(v - exact) and np.diff(from_line["energy"]).max() < 0


@pytest.mark.parametrize("seed", range(12))
def test_a_tighter_solve_never_takes_under_half_the_steps(seed):
    chance = np.random.default_rng(seed)
    shape = chance.integers(100, 400, 1) if seed % 3 else chance.integers(24, 48, 2)
    mobility, epsilon = 10 ** chance.uniform(-3, 2), chance.uniform(1, 5 if seed % 3 else 2)
    box = reference.Box(shape, shape)
    start = chance.uniform(-0.2, 0.2)
    for _ in range(3):
        phase = sum(2 * np.pi * chance.integers(1, 5) * x / len(x.T) for x in box.x[-1:])
        phase += 2 * np.pi * chance.integers(1, 4) * box.x[0] / shape[0]
        start = start + chance.uniform(0.05, 0.35) * np.sin(phase + chance.uniform(0, 6))
    model, end = {"epsilon": epsilon, "mobility": mobility}, 600 * epsilon**4 / mobility
    steps = []
    for solver in ({}, {"tolerance": 1e-10}):
        job = runs.job(shape.tolist(), end, model=model, solver=solver, time__max_dt=end / 100)
        steps.append(run(job, initial=start)[0]["step"][-1])
    assert steps[1] > steps[0] / 2
