"""time.accuracy = "statistics": its guarantees, its accuracy and its gain."""

import numpy as np
import pytest
from mpi4py import MPI

import qce_mpi
from qce_mpi.diagnostics.model_warnings import model_warnings
from tests.support import runs
from tests.support.launch import on_ranks

LONG = {"time__accuracy": "statistics"}
FLORY_HUGGINS = {"potential": "flory-huggins", "constants": {"theta": -3}}
MODELS = {
    "odd, between walls": {"shape": (45, 39), "end": 2000, "grid__boundary": "no-flux"},
    "off-critical in 3D": {"shape": (18, 16, 15), "end": 500, "initial__mean": 0.3},
    "deep logarithm": {"shape": (48, 48), "end": 10, "grid__length": 16, "model": FLORY_HUGGINS},
    "varying mobility": {"shape": (40, 40), "end": 1000, "model__mobility": "0.05 + (1 - u^2)^2"},
    "to rest": {"shape": (24, 24), "end": 1e6},
}


def records(job):
    with qce_mpi.Simulation(job) as simulation:
        return runs.records(simulation) | {"u": runs.whole(simulation)}


@pytest.mark.parametrize("name", MODELS)
def test_the_energy_falls_and_the_mass_holds_in_fewer_steps(name):
    job = runs.job(**MODELS[name], **LONG)
    long, exact = records(job), records(runs.job(**MODELS[name]))
    volume = job.grid.build().volume
    assert np.diff(long["energy"]).max() <= 1e-14 * volume
    assert np.ptp(long["mass"]) <= 1e-13 * volume
    assert long["energy"][-1] - exact["energy"][-1] < 0.02 * np.ptp(exact["energy"])
    assert len(long["dt"]) < 0.8 * len(exact["dt"])
    # Where the solve limits the steps, it may take more iterations, each of them cheaper.
    share = 1.6 if name in ("deep logarithm", "to rest") else 0.8
    assert long["iterations"].sum() < share * exact["iterations"].sum()


def test_the_statistics_are_those_of_the_trajectory(tmp_path):
    keys = {"shape": (192, 192), "end": 1000, "output__analysis": {"at": [30, 100, 300]}}
    keys["output__snapshots"] = {"at": []}
    for name, own in {"long": LONG, "exact": {}}.items():
        qce_mpi.run(runs.job(**keys, **own), tmp_path / name)
    long, exact = (runs.table(tmp_path / name, "analysis.csv") for name in ("long", "exact"))
    assert long["time"].tolist() == exact["time"].tolist()
    np.testing.assert_allclose(long["excess_energy"], exact["excess_energy"], rtol=0.01)
    np.testing.assert_allclose(long["length_moment"], exact["length_moment"], rtol=0.02)
    assert long["step"][-1] < exact["step"][-1] / 2.5


def test_a_step_makes_the_typical_change_that_is_asked_for():
    with qce_mpi.Simulation(runs.job((96, 96), 1000, time__change=0.1, **LONG)) as simulation:
        simulation.run(100)
        changes = []
        for _ in range(30):
            before = simulation.u.copy()
            simulation.step()
            change = simulation.u - before
            changes.append(np.sum(change**2) / np.sum(np.abs(change)))
    assert np.median(changes) == pytest.approx(0.1, rel=0.1)


def test_a_larger_box_takes_no_more_steps():
    small, large = (len(records(runs.job((n, n), 1000, **LONG))["dt"]) for n in (96, 288))
    assert large == pytest.approx(small, rel=0.1)


def test_a_smaller_change_converges_to_the_trajectory():
    exact = records(runs.job((32, 32), 100, time__tolerance=1e-7))["u"]
    errors = [
        np.std(records(runs.job((32, 32), 100, time__change=change, **LONG))["u"] - exact)
        for change in (0.08, 0.02)
    ]
    assert errors[1] < errors[0] / 8 and errors[1] < 1e-3


@pytest.mark.long
def test_no_step_jumps_the_barrier_beyond_which_an_energy_is_unbounded():
    """In PFHub 2b an order parameter that overshoots to -0.45 runs away, near t = 5000."""
    keys = {"time.accuracy": "statistics", "time.end": 6000}
    with qce_mpi.Simulation(qce_mpi.load_job("pfhub-2b", keys)) as simulation:
        lowest = []
        simulation.run(callback=lambda s: lowest.append(min(u.min() for u in s.fields.values())))
    assert min(lowest) > -0.35


def test_a_sudden_quench_is_no_overshoot():
    energy = "u^4/4 + if(13 < t < 40, -3, 1)*u^2/2 + grad2(u)/2"
    keys = {"shape": (24, 24), "end": 100, "model__energy": energy}
    long, exact = (records(runs.job(**keys, **own))["energy"] for own in (LONG, {}))
    assert long.min() == pytest.approx(exact.min(), rel=0.1)


def test_a_uniform_field_that_grows_is_not_limited():
    keys = {"model__energy": "grad2(u)", "fields__u__source": "u", "initial__amplitude": 0}
    u = records(runs.job((4, 4), 5, initial__mean=1, time__max_dt=1, **keys, **LONG))["u"]
    np.testing.assert_allclose(u, np.exp(5), rtol=0.01)


def test_an_overshoot_makes_no_mobility_negative_but_a_negative_one_is_refused():
    keys = {"model": FLORY_HUGGINS | {"mobility": "1 - u^2"}, "grid__length": 11}
    assert np.abs(records(runs.job((32, 32), 5, **keys, **LONG))["u"]).max() < 1
    with pytest.raises(qce_mpi.SolverError, match="mobility turned negative"):
        records(runs.job((16, 16), 200, model__mobility="0.5 - u^2", time__max_steps=3000, **LONG))


def restarts_bit_for_bit(folder, method):
    keys = {"solver__method": method, "grid__boundary": ["no-flux", "periodic"], **LONG}
    qce_mpi.run(runs.job((33, 30), 300, **keys), f"{folder}/whole")
    qce_mpi.run(runs.job((33, 30), 300, time__max_steps=47, **keys), f"{folder}/broken")
    qce_mpi.restart(f"{folder}/broken")
    if MPI.COMM_WORLD.rank == 0:
        runs.assert_same_results(f"{folder}/whole", f"{folder}/broken")


@pytest.mark.parametrize("method", ["inertial", "anderson", "mann"])
def test_a_restart_is_bit_for_bit(tmp_path, method):
    restarts_bit_for_bit(tmp_path, method)


def test_a_restart_is_bit_for_bit_on_three_ranks(tmp_path):
    on_ranks(3, restarts_bit_for_bit, tmp_path, "inertial")


def test_a_restart_may_change_the_accuracy_both_ways(tmp_path):
    exact = records(runs.job((48, 48), 400))
    qce_mpi.run(runs.job((48, 48), 100), tmp_path)
    qce_mpi.restart(tmp_path, overrides={"time.end": 250, "time.accuracy": "statistics"})
    qce_mpi.restart(tmp_path, overrides={"time.end": 400, "time.accuracy": "trajectory"})
    table = runs.table(tmp_path)
    is_long = (table["time"] > 100) & (table["time"] <= 250)
    assert is_long.sum() < np.sum((exact["time"] > 100) & (exact["time"] <= 250)) / 2
    assert "long steps" in (tmp_path / "run.log").read_text()
    assert np.diff(table["energy"]).max() < 0
    assert table["energy"][-1] == pytest.approx(exact["energy"][-1], rel=0.02)


def test_inertia_solves_the_same_equation_as_anderson():
    keys = {"time__dt": 2.0, "initial__smooth": 3}
    first, second = (
        records(runs.job((20, 17), 60, solver__method=method, **keys))
        for method in ("inertial", "anderson")
    )
    np.testing.assert_allclose(first["u"], second["u"], atol=1e-8)
    assert runs.identity_defect(first) < 1e-10


@pytest.mark.parametrize(
    ("keys", "warning"),
    [
        ({"time__change": 0.1}, "time.change is ignored"),
        ({"time__dt": 0.1, **LONG}, "time.accuracy is ignored"),
        ({"time__order": 4, **LONG}, "time.accuracy is ignored"),
        ({"model": FLORY_HUGGINS, "solver__method": "anderson", **LONG}, "can be very slow"),
        ({"model__mobility": "1 + u^2", "solver__method": "inertial", **LONG}, "can be very slow"),
    ],
)
def test_keys_that_do_not_fit_get_a_warning(keys, warning):
    (found,) = model_warnings(runs.job(**keys))
    assert warning in found


def test_a_run_that_events_hold_back_names_the_key_once(tmp_path):
    keys = {"initial__mean": 0.4, "output__snapshots": {"at": []}, "time__max_steps": 700}
    qce_mpi.run(runs.job((128, 128), 1e5, **keys), tmp_path)
    qce_mpi.restart(tmp_path, overrides={"time.max_steps": 1100})
    assert (tmp_path / "run.log").read_text().count('time.accuracy = "statistics"') == 1


@pytest.mark.parametrize("keys", [{"end": 1000}, {"end": 1e5, "time__tolerance": 1e-5}])
def test_a_short_run_or_a_strict_one_gets_no_advice(tmp_path, keys):
    qce_mpi.run(runs.job((64, 64), time__max_steps=500, **keys), tmp_path)
    assert not qce_mpi.read_status(tmp_path)["warnings"]


def test_the_default_method_follows_the_accuracy_of_a_changed_job():
    job = runs.job()
    assert job.to_dict()["solver"]["method"] == job.solver.method == "anderson"
    with qce_mpi.Simulation(qce_mpi.load_job(job, {"time.accuracy": "statistics"})) as simulation:
        assert simulation._engine.plan.settings.method == "inertial"


def test_round_off_about_a_large_mean_is_not_taken_for_a_rise_of_the_energy():
    keys = {
        "model.energy": "((u - 900) + lap(u))^2/3 + grad2(u)/2 + ((u - 900)^2 - 1)^2/4",
        "fields.u": {"conserved": False, "source": "1e-9*cos(t)"},
        "initial": {"mean": 900.5, "amplitude": 0.01},
        "time.accuracy": "statistics",
    }
    with qce_mpi.Simulation(runs.job((7, 5), 100.0, **keys, time__max_steps=400)) as simulation:
        assert runs.records(simulation)["rejections"].sum() < 5 and simulation.time == 100
