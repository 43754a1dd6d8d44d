"""model.log_floor."""

import numpy as np
import pytest

import qce_mpi
from tests.support import reference, runs

BLEND = {
    "energy": "(u*log(u) + (1 - u)*log(1 - u))/1000 + 0.08*u*(1 - u) + 0.08*(ux^2 + uy^2)/12",
    "mobility": "u*(1 - u)",
}
START = {"mean": 0.5, "amplitude": 0.1}


def continued_log(x, floor):
    gap = x / floor - 1
    return np.where(gap > 0, np.log(np.maximum(x, floor)), np.log(floor) + gap - gap**2 / 2)


def blend(floor, end=100.0, **keys):
    model = BLEND | {"log_floor": floor}
    return runs.job((32, 32), end, grid__length=5, model=model, initial=START, **keys)


def test_the_continued_energy_is_dissipated_exactly():
    job = blend(0.01, solver__tolerance=1e-13, solver__max_iterations=500, time__tolerance=1e-3)
    with qce_mpi.Simulation(job) as simulation:
        table, u = runs.records(simulation), simulation.u.copy()
    box = reference.Box(u.shape, 5)
    mixing = sum(x * continued_log(x, 0.01) for x in (u, 1 - u)) / 1000
    expected = box.cell * np.sum(mixing + 0.08 * u * (1 - u) - 0.08 * u * box.lap(u) / 12)
    assert u.min() < 0 and table["energy"][-1] == pytest.approx(expected, rel=1e-11)
    assert runs.identity_defect(table) < 1e-10


def test_a_deep_quench_ends_and_says_how_far_it_went(tmp_path):
    lowest = []

    def watch(simulation):
        lowest.append(min(simulation.u.min(), 1 - simulation.u.max()))

    qce_mpi.run(blend(1e-3, end=60.0), tmp_path, callback=watch)
    assert qce_mpi.restart(tmp_path, {"time.end": 100.0}, callback=watch).state == "finished"
    said = qce_mpi.read_status(tmp_path)["warnings"]["log_floor"]
    assert (
        f"{-min(lowest):.3g} past the edge" in said and said in (tmp_path / "run.log").read_text()
    )


def test_a_floor_that_is_never_reached_changes_nothing():
    fields = []
    for keys in ({}, {"model__log_floor": 1e-3}):
        job = runs.job(end=40.0, model__potential="flory-huggins", time__dt=0.5, **keys)
        with qce_mpi.Simulation(job) as simulation:
            simulation.run()
            fields.append(simulation.u.copy())
            assert not simulation.warnings
    assert np.ptp(fields[0]) > 1 and np.abs(fields[0] - fields[1]).max() < 1e-10


def test_a_mobility_that_is_negative_inside_the_domain_is_still_an_error():
    job = qce_mpi.load_job(blend(1e-3), {"model.mobility": "(u - 0.2)*(0.8 - u)"})
    with (
        qce_mpi.Simulation(job) as simulation,
        pytest.raises(qce_mpi.SolverError, match="negative"),
    ):
        simulation.run()
