"""Noise, sources, and models that vary in space and time."""

import numpy as np
import pytest
from mpi4py import MPI

import qce_mpi
from tests.support import coupled, reference, runs
from tests.support.launch import on_ranks

KT = 0.01


def samples(job, skipped=40):
    """Shaped (step, field, x, ...)."""
    found = []
    with qce_mpi.Simulation(job) as simulation:
        simulation.run(callback=lambda s: found.append([u.copy() for u in s.fields.values()]))
    return np.array(found[skipped:])


def thermal(shape, dt, steps, **keys):
    defaults = {
        "initial__amplitude": 0,
        "solver__tolerance": 1e-6,
        "model__energy": "u^2 + grad2(u)/4",
    }
    return runs.job(shape, steps * dt, time__dt=dt, noise__temperature=KT, **defaults | keys)


@pytest.mark.parametrize(
    ("dt", "keys"),
    [
        (0.02, {}),
        (2.0, {}),
        pytest.param(0.1, {"grid__boundary": "no-flux"}, marks=pytest.mark.long),
        pytest.param(
            0.1, {"fields": {"u": {"conserved": False, "mobility": 3}}}, marks=pytest.mark.long
        ),
        pytest.param(
            0.02, {"model__mobility": "1 + 0.8*sin(pi*x/4) + u^2"}, marks=pytest.mark.long
        ),
    ],
)
def test_each_mode_gets_its_share_of_kt(dt, keys):
    steps, walls = 2500, "grid__boundary" in keys
    u = samples(thermal((8, 6), dt, steps, **keys), 200)[:, 0]
    if walls:
        import scipy.fft  # here, since every rank imports this file

        power = scipy.fft.dctn(u, axes=(1, 2), norm="ortho") ** 2
        k2 = np.add.outer(*((np.pi * np.arange(n) / n) ** 2 for n in (8, 6)))
    else:
        power, k2 = np.abs(np.fft.fft2(u, norm="ortho")) ** 2, reference.Box((8, 6), [8, 6]).k2
    shares, is_conserved = power.mean(axis=0) * (2 + k2 / 2) / KT, "fields" not in keys
    # A step multiplies a mode by the midpoint rule's factor, which sets the statistical error.
    z = dt * (k2 if is_conserved else 3) * (2 + k2 / 2)
    memory = ((1 - z / 2) / (1 + z / 2)) ** 2
    for shell in np.unique(k2.round(9))[int(is_conserved) :]:
        own = k2.round(9) == shell
        error = np.sqrt(2 * (1 + memory[own]) / (1 - memory[own]) / len(u) / own.sum()).mean()
        assert abs(shares[own].mean() - 1) < 4 * error
    assert shares[k2 > 0].mean() == pytest.approx(1, abs=0.1 if dt > 1 else 0.03)
    assert not is_conserved or shares[0, 0] < 1e-20


def test_a_varying_mobility_leaves_the_equilibrium_alone():
    fields = {"u": {"conserved": False, "mobility": "exp(5*u)"}}
    u = samples(thermal((32, 32), 0.02, 400, fields=fields, model__energy="u^2"), 100)
    assert abs(u.mean()) < 0.004 and u.var() == pytest.approx(KT / 2, rel=0.05)


def test_cross_mobilities_get_correlated_noise():
    fields = {"a": {"cross_mobility": {"b": -1.2}}, "b": {"mobility": 2}}
    found = samples(thermal((16, 16), 0.1, 500, fields=fields, model__energy="a^2 + a*b + 2*b^2"))
    covariance = np.cov(found.swapaxes(0, 1).reshape(2, -1)) * 256 / 255
    assert covariance / KT == pytest.approx(np.linalg.inv([[2, 1], [1, 4]]), abs=0.01)


def everything(**keys):
    changes = {
        "model.energy": coupled.MODEL["energy"]
        + " + (0.3*sin(3*t) + 0.01*x)*a^2 + if(t > 0.07, eta, 0)",
        "model.long_range": [
            {"of": "a - 2*B", "kernel": "0.1/k^2"},
            {"of": "a*eta*cos(y/4)", "kernel": "k"},
        ],
        "model.elasticity": {"c11": 250, "c12": 150, "c44": 100, "misfit": "0.05*eta^2"},
        "fields.a.source": "0.1*cos(x/4 + t) - a*eta",
        "fields.eta.source": 0.2,
        "fields.eta.mobility": "2 + a + t + y/30",
        "noise": {"temperature": 1e-3, "seed": 3},
    }
    return qce_mpi.load_job(coupled.job(end=0.2, time__dt=0.025, **keys), changes)


def test_the_balance_closes_with_everything_on_and_a_restart_is_exact(tmp_path):
    qce_mpi.run(everything(), tmp_path / "whole")
    table = runs.table(tmp_path / "whole")
    assert runs.identity_defect(table) < 1e-9
    assert np.abs(table["work"][1:]).min() > 0.01 and table["dissipation"][1:].min() > 0
    qce_mpi.run(everything(time__max_steps=3), tmp_path / "part")
    qce_mpi.restart(tmp_path / "part")
    runs.assert_same_results(tmp_path / "whole", tmp_path / "part")


def noise_on_any_ranks():
    keys = {
        "model__mobility": "1 + u^2 + z/9",
        "noise": {"temperature": KT, "seed": 5},
        "time__dt": 0.01,
    }
    job = runs.job((5, 7, 9), 0.02, **keys)
    for process_grid in ([2, 2], [4]):
        split = qce_mpi.load_job(job, {"parallel.process_grid": process_grid})
        with qce_mpi.Simulation(split) as shared, qce_mpi.Simulation(job, MPI.COMM_SELF) as alone:
            assert shared.run().work == pytest.approx(alone.run().work, rel=1e-9)
            assert np.abs(runs.whole(shared) - alone.u).max() < 1e-10


def test_noise_is_the_same_on_any_ranks():
    on_ranks(4, noise_on_any_ranks)


def test_noise_asks_for_fixed_steps():
    with pytest.raises(qce_mpi.InputError, match="fixed steps.*time.dt to about 0.1"):
        qce_mpi.Simulation(runs.job(noise__temperature=KT))


def manufactured(**keys):
    """u = cos(t) sin(x), under a curvature of 1 + t^2 and a mobility of 2 + cos(x)."""
    model = {
        "energy": "(1 + t^2)*u^2/2 + u^4/4 + ux^2/2",
        "mobility": "2 + cos(x)",
        "definitions": {
            "A": "(2 + t^2)*cos(t) + 3*cos(t)^3*sin(x)^2",
            "push": "A*cos(x)",
            "bend": "6*cos(t)^3*sin(x)*cos(x)^2 - A*sin(x)",
        },
    }
    fields = {"u": {"source": "-sin(t)*sin(x) - (2 + cos(x))*bend + sin(x)*push"}}
    start = {"kind": "expression", "expression": "sin(x)"}
    job = runs.job([15], grid__length=2 * np.pi, model=model, fields=fields, initial=start, **keys)
    with qce_mpi.Simulation(job) as simulation:
        table = runs.records(simulation)
        return np.abs(simulation.u - np.cos(1) * np.sin(*simulation.coordinates)).max(), table


def test_a_manufactured_solution_has_order_two():
    errors, tables = zip(*(manufactured(time__dt=dt) for dt in (0.02, 0.01, 0.005)), strict=True)
    assert -np.diff(np.log2(errors)) == pytest.approx([2, 2], abs=0.1)
    assert runs.identity_defect(tables[0]) < 1e-9


def test_adaptive_steps_keep_the_books_with_work():
    error, table = manufactured()
    lost = table["dissipation"] + table["filtered"] - table["work"]
    assert error < 1e-3 and table["step"][-1] < 150
    assert np.all(
        np.abs(np.diff(table["energy"]) + lost[1:]) < 0.02 * table["dissipation"][1:] + 1e-6
    )


def test_a_job_keeps_its_own_t_and_k():
    model = {"energy": "t*k*u^2 + x*ux^2", "constants": {"t": 2, "k": 3, "X": 4}}
    with (
        qce_mpi.Simulation(runs.job(model=model)) as own,
        qce_mpi.Simulation(runs.job(model__energy="6*u^2 + 4*ux^2")) as plain,
    ):
        assert own.run().energy == plain.run().energy
    with pytest.raises(qce_mpi.InputError, match="unknown name 'T'"):
        runs.job(model__energy="T*u^2")


def final(job):
    with qce_mpi.Simulation(job) as simulation:
        simulation.run()
        return [u.copy() for u in simulation.fields.values()]


def test_a_field_that_begins_at_zero_takes_its_scale_from_its_source():
    found = []
    for size in (1.0, 1e-9):
        fields = {
            "e": {
                "conserved": False,
                "initial": {"kind": "expression", "expression": "cos(pi*x/8)"},
            },
            "c": {"mobility": "0.1*s^2", "source": "s*e*cos(3*t)", "initial": {"amplitude": 0}},
        }
        model = {"energy": "(e^2 - 1)^2/4 + grad2(e)/2 + (c/s)^2/2", "constants": {"s": size}}
        found.append(final(runs.job([16], 3.0, model=model, fields=fields))[1] / size)
    assert np.abs(found[0] - found[1]).max() < 1e-4 < 0.1 < found[0].max()


@pytest.mark.parametrize(
    "mobility", ["if(x < 12, 1, 1e-9)", "exp(20 - 20/(0.3 + 0.07*t))", "1e-20*(x < 12)"]
)
def test_the_first_step_heeds_a_mobility_that_is_frozen_where_the_scales_are_taken(mobility):
    start, end = (
        {"kind": "expression", "expression": "0.05*cos(3*pi*x/16)"},
        1e21 if "1e-20" in mobility else 10.0,
    )
    ours, exact = (
        final(runs.job([32], end, model__mobility=mobility, initial=start, **keys))[0]
        for keys in ({}, {"time__dt": end / 200})
    )
    assert np.abs(ours - exact).max() < 0.01 * exact.max()


def test_the_first_step_heeds_a_source():
    keys = {
        "model": {"energy": "u^2/2", "mobility": 1e-6},
        "initial": {"mean": 0.5, "amplitude": 0},
    }
    (u,) = final(runs.job([4], 3.0, fields={"u": {"source": "u*(1 - u)"}}, **keys))
    assert u == pytest.approx(1 / (1 + np.exp(-3)), abs=1e-3)
