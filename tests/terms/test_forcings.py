"""Drives, and sources with derivatives."""

import numpy as np
import pytest

import qce_mpi
from tests.support import runs
from tests.support.launch import cli, the_error

WELLS = "(a^2 - 1)^2/4 + (b^2 - 1)^2/4 + grad2(a)/2 + grad2(b)/2"
NON_RECIPROCAL = {
    "fields": {"a": {"drive": "0.5*b + 0.2*grad2(a)"}, "b": {"drive": "-0.5*a + 0.1*sin(t)*dx(a)"}},
    "model.energy": WELLS,
    "initial.amplitude": 0.3,
}


def test_active_model_b_has_its_own_two_phases():
    """A flat interface joins these, by the condition that replaces the common tangent."""
    start = {"kind": "expression", "expression": "tanh((16 - abs(x - 32))/sqrt(2))"}
    keys = {"grid.shape": [192], "grid.length": 64, "initial": start, "time.end": 2e4}
    with qce_mpi.Simulation(qce_mpi.load_job("active-model-b", keys)) as simulation:
        simulation.run()
        assert (simulation.u.min(), simulation.u.max()) == pytest.approx(
            (-0.863683, 1.095573), abs=1e-5
        )


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("boundary", ["periodic", "no-flux"])
def test_a_drives_work_closes_the_balance_and_its_field_keeps_its_mass(order, boundary):
    keys = {"time.order": order, "time.dt": 0.1, "grid.boundary": boundary}
    with qce_mpi.Simulation(runs.job((14, 11), 2.0, **NON_RECIPROCAL | keys)) as simulation:
        table = runs.records(simulation)
    assert runs.identity_defect(table) < 1e-11 < 1e-3 < np.abs(table["work"]).max()
    assert np.ptp(table["mass"]) < 1e-13 and table["dissipation"][1:].min() > 0


def test_a_drive_that_an_energy_could_give_does_what_that_energy_does():
    def run(**keys):
        with qce_mpi.Simulation(runs.job((15, 13), 20.0, time__tolerance=1e-7, **keys)) as run:
            table = runs.records(run)
            return run.u.copy(), table

    whole, _ = run(model__energy="(u^2 - 1)^2/4 + grad2(u)/2 + 0.1*u^3")
    driven, table = run(model__energy="(u^2 - 1)^2/4 + grad2(u)/2", fields__u__drive="0.3*u^2")
    assert driven == pytest.approx(whole, abs=1e-4) and np.ptp(whole) > 1
    assert table["work"].sum() == pytest.approx(-0.1 * (driven**3).sum(), rel=0.01)


@pytest.mark.parametrize("order", [2, 4])
def test_non_reciprocal_waves_travel_as_the_formula_says_to_the_schemes_order(order):
    def error(dt):
        fields = {"a": {"drive": "3*b"}, "b": {"drive": "-3*a"}}
        keys = {"fields": fields, "model.energy": "a^2/2 + b^2/2", "grid.length": 2 * np.pi}
        job = runs.job((8,), 1.0, **keys, time__dt=dt, time__order=order)
        with qce_mpi.Simulation(job, initial={"a": np.cos, "b": np.sin}) as simulation:
            simulation.run()
            x = np.arange(8) * np.pi / 4
            return np.abs(simulation.fields["a"] - np.exp(-1) * np.cos(x + 3)).max()

    assert error(0.05) / error(0.025) == pytest.approx(2**order, rel=0.03)


def test_the_first_step_heeds_a_fast_coupling_between_slow_fields():
    fields = {"a": {"drive": "3*b"}, "b": {"drive": "-3*a"}}
    keys = {"fields": fields, "model.energy": "1e-9*(a^2 + b^2)", "grid.length": 2 * np.pi}
    job = runs.job((8,), 1.0, **keys, time__tolerance=1e-6)
    with qce_mpi.Simulation(job, initial={"a": np.cos, "b": np.sin}) as simulation:
        simulation.run()
        expected = np.cos(np.arange(8) * np.pi / 4 + 3)
        assert simulation.fields["a"] == pytest.approx(expected, abs=1e-3)


def test_dispersion_finds_the_waves_that_a_drive_makes_unstable():
    job = runs.job(model__energy="u^2/2 + grad2(u)/2", fields__u__drive="-2*u")
    numbers = qce_mpi.dispersion(job)
    assert numbers["unstable_band"] == pytest.approx([0, 1], abs=1e-6)
    assert numbers["fastest_rate"] == pytest.approx(0.25)


@pytest.mark.parametrize("key", ["drive", "source"])
@pytest.mark.parametrize("unit", [1.0, 1e-20])
def test_a_field_at_zero_follows_another_in_any_units_and_does_not_act_back(key, unit):
    """Both couplings give b = unit t exp(-t) cos x."""
    coupling = {"drive": f"-{unit}*a", "source": f"-{unit}*lap(a)"}[key]
    keys = {"fields": {"a": {}, "b": {key: coupling}}, "model.energy": "a^2/2 + b^2/2"}
    job = runs.job((16,), 1.0, **keys, grid__length=2 * np.pi, time__tolerance=1e-6)
    with qce_mpi.Simulation(job, initial={"a": np.cos, "b": np.zeros(16)}) as simulation:
        simulation.run()
        expected = np.exp(-1) * np.cos(np.arange(16) * np.pi / 8)
        assert simulation.fields["a"] == pytest.approx(expected, abs=1e-4)
        assert simulation.fields["b"] / unit == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("others", [{}, {"v": {"conserved": False}}])
@pytest.mark.parametrize("key", ["drive", "source"])
def test_a_stiff_laplacian_in_a_forcing_is_preconditioned(key, others):
    formula = {"drive": "-1000*lap(u)", "source": "1000*lap(u)"}[key]
    energy = "u^2/2 + v^2/2 + u*v/2" if others else "u^2/2"
    fields = {"u": {"conserved": False, key: formula}} | others
    with qce_mpi.Simulation(runs.job(time__dt=0.1, fields=fields, model__energy=energy)) as run:
        assert run.step().iterations < 15


@pytest.mark.parametrize(
    "accuracy", [pytest.param("trajectory", marks=pytest.mark.long), "statistics"]
)
def test_ranks_walls_and_a_restart(tmp_path, accuracy):
    keys = {"grid.boundary": ["no-flux", "periodic"], "fields.a.source": "0.01*lap(b)"}
    job = runs.job_file(tmp_path, (13, 12), 30.0, **NON_RECIPROCAL | keys, time__accuracy=accuracy)
    cli(job, "--out", tmp_path / "whole", ranks=3)
    cli(job, "--out", tmp_path / "parts", "--set", "time.max_steps=25", ranks=3, status=75)
    cli("restart", tmp_path / "parts", "--set", "time.max_steps=100000", ranks=3)
    runs.assert_same_results(tmp_path / "whole", tmp_path / "parts")
    assert np.ptp(runs.table(tmp_path / "whole")["mass_b"]) < 1e-12


def test_a_report_states_the_drive_and_has_no_length_from_the_wrong_phases(tmp_path):
    job = qce_mpi.load_job("active-model-b", {"grid.shape": [24, 24], "time.end": 50})
    qce_mpi.run(job, tmp_path)
    qce_mpi.write_report(tmp_path)
    analysis = runs.table(tmp_path, "analysis.csv")
    assert np.isnan(analysis["length_energy"]).all() and analysis["length_moment"][-1] > 5
    assert "is added to the chemical potential" in (tmp_path / "report.html").read_text()


def test_a_constant_may_still_be_named_as_a_derivative_is():
    keys = {"model.constants": {"dx": 0.5}, "fields.u.source": "dx*(1 + 0*u)"}
    with qce_mpi.Simulation(runs.job(**keys)) as simulation:
        mass = simulation.record.mass
        assert simulation.run().mass - mass == pytest.approx(0.5 * 256)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ('drive = "2*lap(u)"', "signs of the derivatives in fields.u.drive"),
        ('conserved = false\nsource = "-2*lap(u)"', "signs of the derivatives in fields.u.source"),
        ('drive = "log(lap(u))"', "fields.u.drive is NaN or infinite at"),
        ('drive = "lap(lap(u))"', "only an expression in the fields' values"),
    ],
)
def test_a_bad_forcing_is_refused_on_all_ranks(tmp_path, keys, cause):
    job = tmp_path / "job.toml"
    job.write_text(f"grid.shape = [16, 16]\ntime.end = 1\n[fields.u]\n{keys}\n")
    assert cause in the_error(cli(job, "--out", tmp_path / "run", ranks=2, status=2))


def test_the_dendrite_keeps_its_enthalpy_and_grows_six_arms():
    keys = {"grid.shape": [96, 96], "grid.length": 1.92, "grid.origin": -0.96, "time.end": 0.07}
    with qce_mpi.Simulation(qce_mpi.load_job("dendrite", keys)) as simulation:
        enthalpy = simulation.fields["enthalpy"].mean()
        simulation.run()
        assert simulation.fields["enthalpy"].mean() == pytest.approx(enthalpy, abs=1e-13)
        x, y = np.nonzero(simulation.fields["solid"] > 0.5)
    places = (x - 48) + 1j * (y - 48)
    moments = [abs(np.mean(places**folds)) / np.mean(abs(places) ** folds) for folds in (2, 4, 6)]
    assert moments[2] > 0.3 and max(moments[:2]) < 0.1
