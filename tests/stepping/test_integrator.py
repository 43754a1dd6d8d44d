import tracemalloc

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import qce_mpi
from tests.support import reference, runs


def run(job):
    with qce_mpi.Simulation(job) as simulation:
        return runs.records(simulation), simulation.u.copy()


def test_energy_identity_and_mass_over_three_thousand_steps():
    job = runs.job((16, 16), 90.0, time__dt=0.03, initial__mean=0.2, solver__tolerance=1e-13)
    table, u = run(job)
    assert table["step"][-1] == 3000 and np.ptp(u) > 1.5
    assert runs.identity_defect(table) < 1e-10
    assert np.abs(table["mass"] - table["mass"][0]).max() < 1e-13 * u.size
    assert u.sum() == pytest.approx(table["mass"][0], abs=1e-13 * u.size)


@pytest.mark.parametrize(
    ("mobility", "function"),
    [(1.0, np.ones_like), ("max(0, 1 - u^2)", lambda u: 1 - u**2), ("exp(u)", np.exp)],
)
def test_order_two_against_an_independent_solution(mobility, function):
    box = reference.Box((21, 21), 8 * np.pi)
    start = 0.1 + 0.4 * np.cos(box.x[0] / 2) * np.sin(box.x[1] / 4)

    def rate(_, flat):
        u = flat.reshape(box.shape)
        return box.div([function(u) * push for push in box.grad(u**3 - u - box.lap(u))]).ravel()

    exact = solve_ivp(rate, (0, 1), start.ravel(), "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
    errors = []
    for dt in (0.1, 0.05, 0.025):
        job = runs.job(box.shape, grid__length=box.length, model__mobility=mobility, time__dt=dt)
        with qce_mpi.Simulation(job, initial=start) as simulation:
            assert runs.identity_defect(runs.records(simulation)) < 1e-9
            errors.append(np.linalg.norm(simulation.u.ravel() - exact))
    assert -np.diff(np.log2(errors)) == pytest.approx([2, 2], abs=0.1)


@pytest.mark.parametrize(
    ("modes", "mean"), [((1, 0), 0.0), ((2, 1), 0.3), ((5, 3), 0.0), ((1, 2), 0.8)]
)
def test_a_single_mode_grows_by_the_midpoint_factor(modes, mean):
    box, dt = reference.Box((16, 16), 8 * np.pi), 0.5
    wave = np.cos((modes[0] * box.x[0] + modes[1] * box.x[1]) / 4)
    s = (modes[0] ** 2 + modes[1] ** 2) / 16
    z = -dt * 2 * s * (s + (3 * mean**2 - 1) / 0.81 + 0.1 * s**2)
    model = {"epsilon": 0.9, "beta": 0.1, "mobility": 2}
    job = runs.job(
        box.shape, dt, grid__length=box.length, model=model, time__dt=dt, solver__tolerance=1e-15
    )
    with qce_mpi.Simulation(job, initial=mean + 1e-5 * wave) as simulation:
        simulation.run()
        factor = np.sum((simulation.u - mean) * wave) / np.sum(1e-5 * wave**2)
    assert factor == pytest.approx((1 + z / 2) / (1 - z / 2), abs=1e-6)


def test_a_tensor_gradient_energy_is_handled_in_fourier_space():
    box = reference.Box((12, 10, 9), [12, 10, 9])
    job = runs.job(
        box.shape,
        0.1,
        time__filter=False,
        model__energy="ux^2 + uy^2 + uz^2 + 0.8*ux*uy - 0.5*uy*uz + 0.3*ux*uz + u^4",
    )
    table, u = run(job)
    p, q, r = box.grad(u)
    expected = np.sum(-u * box.lap(u) + 0.8 * p * q - 0.5 * q * r + 0.3 * p * r + u**4)
    assert table["energy"][-1] == pytest.approx(expected, rel=1e-11)
    assert np.array_equal(table["transforms"], 2 * table["iterations"])


def test_the_error_follows_the_tolerance():
    fields = [run(runs.job((32, 32), 40.0, time__tolerance=tol))[1] for tol in (1e-3, 1e-5, 1e-7)]
    loose, tight = (np.sqrt(np.mean((u - fields[2]) ** 2)) for u in fields[:2])
    assert loose < 0.05 and tight < loose / 8


@pytest.mark.parametrize(
    ("middle", "half", "height", "kappa", "mobility"),
    [
        (0.0, 1.0, 2500.0, 1.0, 1.0),
        (0.5, 0.2, 5.0, 2.0, 5.0),
        (0.5, 0.2, 4e9, 6e-9, 3e-26),
        (4e28, 2e28, 1e-105, 3e-66, 1e30),
    ],
)
def test_any_units_give_the_dimensionless_answer(middle, half, height, kappa, mobility):
    curvature = 4 * height * half**2
    length = np.sqrt(kappa / curvature)
    time = length**2 / (mobility * curvature)
    plain, expected = run(runs.job((32, 32), 60.0, solver__precision="double"))
    energy = f"{height}*((u - {middle})^2 - {half}^2)^2 + {kappa}*(ux^2 + uy^2)/2"
    table, u = run(
        runs.job(
            (32, 32),
            60.0 * time,
            grid__length=32 * length,
            model={"energy": energy, "mobility": mobility},
            initial={"mean": middle, "amplitude": 0.1 * half},
            solver__precision="double",
        )
    )
    assert table["step"][-1] == plain["step"][-1]
    assert np.abs((u - middle) / half - expected).max() < 1e-6


def test_a_typed_energy_takes_the_named_ones_iterations():
    gamma = "1 + 0.05*(4*(ux^4 + uy^4) - 3*(ux^2 + uy^2)^2)/((ux^2 + uy^2)^2 + 0.1^4)"
    typed = {"energy": f"({gamma})*(ux^2/2 + uy^2/2 + (u^2 - 1)^2/4)"}
    drop = {"kind": "droplets", "centers": [[12, 12]], "radii": [7]}
    (ours, u), (named, v) = (
        run(runs.job((24, 24), 2.0, model=model, initial=drop))
        for model in (typed, {"anisotropy": "fourfold"})
    )
    assert ours["iterations"].sum() == pytest.approx(named["iterations"].sum(), rel=0.05)
    assert np.abs(u - v).max() < 1e-4


def test_anderson_needs_far_fewer_iterations_than_mann():
    keys = {
        "time__dt": 1.0,
        "solver__tolerance": 1e-10,
        "initial": {"kind": "expression", "expression": "0.3*cos(pi*x/8)*sin(pi*y/4 + 1)"},
    }
    fast, slow = (
        run(runs.job((32, 32), 40.0, solver__method=m, **keys))[0] for m in ("anderson", "mann")
    )
    assert fast["iterations"].sum() < slow["iterations"].sum() / 2


@pytest.mark.parametrize("stepping", [{"time__tolerance": 1e-2}, {"time__dt": 0.02}])
def test_flory_huggins_stays_inside_its_domain(stepping):
    model = {"potential": "flory-huggins", "constants": {"theta": -3}}
    start = {"kind": "expression", "expression": "0.2*cos(pi*x/2) + 0.1*sin(pi*y)"}
    highest = []
    with qce_mpi.Simulation(
        runs.job((32, 16), 2.0, grid__length=[4, 2], model=model, initial=start, **stepping)
    ) as run:
        run.run(callback=lambda s: highest.append((np.abs(s.u).max(), s.energy, s.record.mass)))
    extremes, energies, masses = np.transpose(highest)
    assert 0.98 < extremes.max() < 1
    assert np.diff(energies).max() < 1e-12 and np.ptp(masses) < 1e-13  # clipping would lose mass


def test_a_checkerboard_decays_under_pointwise_gradients():
    start = 0.9 + 0.01 * (-1.0) ** np.add.outer(np.arange(8), np.arange(8))
    model = {"energy": "(1 + u^2)*(ux^2 + uy^2)/2", "mobility": "1 + u^2"}
    with qce_mpi.Simulation(
        runs.job((8, 8), 0.002, model=model, time__dt=2e-5), initial=start
    ) as simulation:
        simulation.run()
        expected = 0.02 * np.exp(-0.002 * (1.81 * 2 * np.pi**2) ** 2)
        assert np.ptp(simulation.u) == pytest.approx(expected, rel=1e-3)


def test_a_long_run_with_an_unstable_linear_term_stays_real():
    box = reference.Box((24, 24), 24.0)
    table, u = run(
        runs.job(box.shape, 2000.0, model__energy="lap^2/2 - ux^2 - uy^2 + 0.35*u^2 + u^4/4")
    )
    lap = box.lap(u)
    assert np.ptp(u) > 0.5
    assert table["energy"][-1] == pytest.approx(
        np.sum(lap**2 / 2 + u * lap + 0.35 * u**2 + u**4 / 4), rel=1e-10
    )


def test_a_mobility_that_turns_negative_is_an_error():
    with pytest.raises(qce_mpi.SolverError, match="mobility turned negative"):
        run(runs.job((32, 32), 200.0, model__mobility="0.5 - u^2"))


def test_a_failed_step_changes_nothing():
    job = runs.job(
        end=1e4, time__dt=1e3, initial__amplitude=1, solver={"method": "mann", "omega": 1}
    )
    with qce_mpi.Simulation(job) as simulation:
        before = simulation.u.copy()
        with pytest.raises(qce_mpi.SolverError, match="Lower time.dt"):
            simulation.step()
        assert np.array_equal(simulation.u, before) and simulation.time == 0


@pytest.mark.parametrize(
    "keys",
    [{}, {"model": {"anisotropy": "fourfold", "mobility": "1 + u^2"}, "grid__boundary": "no-flux"}],
)
def test_a_step_allocates_nothing_of_the_fields_size(keys):
    with qce_mpi.Simulation(runs.job((512, 512), **keys)) as simulation:
        simulation.run(0.01)  # which writes the kernels
        tracemalloc.start()
        simulation.step()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < simulation.u.nbytes / 4
