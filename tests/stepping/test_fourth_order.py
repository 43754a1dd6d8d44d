"""time.order = 4."""

import numpy as np
import pytest

import qce_mpi
from qce_mpi.algebra.gradient import old_name
from qce_mpi.algebra.graph import evaluate, evaluate_all
from qce_mpi.algebra.parser import parse
from qce_mpi.algebra.stages import increment_name, stage_gradients
from tests.support import coupled, reference, runs
from tests.support.launch import on_ranks

BOX = reference.Box((12, 10), 8 * np.pi)
WAVES = {"kind": "expression", "expression": "0.1 + 0.5*cos(x/2)*sin(y/4) + 0.2*sin(x/4)"}
MODELS = {
    "double well": {},
    "fourfold": {"anisotropy": "fourfold", "delta": 0.3, "beta": 0.1},
    "twofold": {"anisotropy": "twofold", "alpha": 0.2, "delta": 0.3},
    "logarithms": {"potential": "flory-huggins"},
}


def job(name, end, **keys):
    keys = {"model": MODELS[name], "initial": WAVES, "time__order": 4} | keys
    return runs.job(BOX.shape, end, grid__length=BOX.length, **keys)


@pytest.mark.parametrize("size", [0.3, 1e-9, 0.0])
def test_the_stages_give_the_exact_change_of_every_link(size):
    text = (
        "a^3*b/(2 + a^2) + sqrt(3 + a*b) + (3 + b)^(-2/3) + log(3 + a)*exp(b) + sin(a*b) + tanh(a)"
    )
    root, (old, *rises) = parse(text, "ab"), np.random.default_rng(0).uniform(-1, 1, (3, 2, 30))
    rises = size * np.array(rises)
    values = {old_name(name): own for name, own in zip("ab", old, strict=True)}
    values |= {
        increment_name(n, stage): rises[stage, i] for stage in range(2) for i, n in enumerate("ab")
    }
    gradients = [evaluate_all(own, values) for own in stage_gradients(root, "ab")]
    new = old + rises.mean(axis=0)
    change = evaluate(root, a=new[0], b=new[1]) - evaluate(root, a=old[0], b=old[1])
    assert (gradients * rises).sum(axis=1).mean(axis=0) == pytest.approx(change, abs=1e-14)


@pytest.mark.parametrize("name", MODELS)
def test_converge_measures_order_four_and_large_steps_keep_the_identity(name):
    found = qce_mpi.converge(job(name, 1.0, time__dt=0.05, solver__tolerance=1e-14), factors=[])
    assert found["time"]["order"] == pytest.approx([4], abs=0.2)
    with qce_mpi.Simulation(job(name, 4.0, time__dt=1.0, solver__tolerance=1e-14)) as simulation:
        table = runs.records(simulation)
        true = reference.energy(
            BOX, simulation.u, **MODELS[name] | {"alpha": simulation.job.model.alpha or 0}
        )
    assert runs.identity_defect(table) < 1e-10 and table["energy"][-1] == pytest.approx(
        true, rel=1e-12
    )


def coupled_fields(path):
    errors = []
    for dt in (0.05, 0.025):
        keys = {"time__dt": dt, "time__order": 4, "solver__tolerance": 1e-14}
        with qce_mpi.Simulation(coupled.job(**keys)) as simulation:
            assert runs.identity_defect(runs.records(simulation)) < 1e-10
            errors.append(np.abs(coupled.gathered(simulation) - np.load(path)).max())
    assert errors[1] < 1e-6 and np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.2)


@pytest.mark.parametrize("ranks", [1, pytest.param(3, marks=pytest.mark.long)])
def test_coupled_fields_with_varying_mobilities_against_dop853(tmp_path, ranks):
    np.save(tmp_path / "exact.npy", coupled.exact(True))
    on_ranks(ranks, coupled_fields, tmp_path / "exact.npy")


def test_adaptive_steps_between_walls_restart_exactly_and_follow_the_tolerance(tmp_path):
    def walled(**keys):
        return job(
            "double well", 40.0, grid__boundary="no-flux", output__snapshots={"at": []}, **keys
        )

    errors, steps = [], []
    exact = runs.final_field(qce_mpi.run(walled(time__dt=0.04), tmp_path / "exact").folder)
    for name, keys in (("loose", {}), ("tight", {"time__tolerance": 1e-7})):
        steps.append(qce_mpi.run(walled(**keys), tmp_path / name).step)
        errors.append(np.abs(runs.final_field(tmp_path / name) - exact).max())
    assert errors[0] < 0.02 and errors[1] < errors[0] / 30 and steps[1] < 6 * steps[0]
    qce_mpi.run(walled(time__max_steps=15), tmp_path / "part")
    qce_mpi.restart(tmp_path / "part", out=tmp_path / "second", overrides={"time.order": 2})
    assert np.abs(runs.final_field(tmp_path / "second") - exact).max() < 0.05
    qce_mpi.restart(tmp_path / "part")
    runs.assert_same_results(tmp_path / "loose", tmp_path / "part")


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"model__potential": "abs(u)^3"}, "abs in the energy"),
        ({"model": {"potential": "flory-huggins", "log_floor": 0.01}}, "log_floor"),
        ({"model__potential": "t*u^2"}, "depends on t"),
        ({"model__long_range": {"of": "u^2", "kernel": 1}}, "not linear"),
        ({"noise__temperature": 1}, "noise"),
    ],
)
def test_what_it_cannot_take_is_named(keys, cause):
    with pytest.raises(qce_mpi.InputError, match=f"order = 4 cannot take .*{cause}"):
        runs.job(time__order=4, **keys)
