"""The steps themselves, against plain NumPy and on several ranks."""

import numpy as np
import pytest
from mpi4py import MPI

import qce_mpi
from tests.support import machine, many_ranks, reference, runs
from tests.support.launch import on_ranks

MODELS = [
    {"potential": "double-well", "beta": 0.1},
    {"potential": "sextic"},
    {"potential": "flory-huggins"},
    {"anisotropy": "twofold", "alpha": 0.2, "delta": 0.3, "beta": 0.1},
    {"anisotropy": "fourfold", "alpha": 0.1, "delta": 0.3, "beta": 0.1},
]


def agree_with_the_paper():
    ranks = MPI.COMM_WORLD.size
    pencils = {1: [1, 1], 2: [1, 2], 3: [1, 3], 6: [2, 3]}[ranks]
    cases = [((24, 21), None), ((17, 19, 23), pencils), ((8, 12, 6), [ranks, 1])]
    for shape, process_grid in [*cases, ((31,), None)] if ranks == 1 else cases[:2]:
        length, model = [1.1 * n for n in shape], {"epsilon": 0.9, "beta": 0.05, "mobility": 1.3}
        expected = np.random.default_rng(5).uniform(-0.6, 0.6, shape)
        for _ in range(3):
            expected = reference.paper_step(reference.Box(shape, length), expected, 0.05, **model)
        for method in ("anderson", "mann", "inertial") if ranks == 1 else ("anderson", "mann"):
            backends = (*machine.BACKENDS, "fftw")  # Mann's many iterations only once on many ranks
            backends = backends[-1:] if method == "mann" and ranks > 1 else backends
            for backend in backends[:: 2 if ranks > 2 else 1]:
                job = runs.job(
                    shape,
                    0.15,
                    grid__length=length,
                    model=model,
                    time__dt=0.05,
                    initial={"amplitude": 0.6, "seed": 5},
                    solver={"method": method, "tolerance": 1e-13},
                    parallel={"backend": backend, "process_grid": process_grid or "auto"},
                )
                with qce_mpi.Simulation(job) as simulation:
                    assert simulation.run().step == 3
                    assert np.abs(runs.whole(simulation) - expected).max() < 1e-10, job


def walls_are_mirrors():
    for shape, walls in (
        ((12, 14), [0, 1]),
        ((13, 12), [0]),
        ((12, 14), [1]),
        ((7, 8, 9), [0, 2]),
        ((6, 7, 12), [1]),
    ):
        for model in (MODELS[0], MODELS[4] | {"mobility": "1 + u^2"}):
            start = np.random.default_rng(1).uniform(-0.3, 0.3, shape)
            doubled = reference.mirrored(start, walls)
            keys = {"model": model, "time__dt": 0.001, "solver__tolerance": 2e-15}
            boundary = ["no-flux" if axis in walls else "periodic" for axis in range(len(shape))]
            walled_job = runs.job(shape, 0.002, grid__boundary=boundary, **keys)
            with (
                qce_mpi.Simulation(walled_job, initial=start) as walled,
                qce_mpi.Simulation(
                    runs.job(doubled.shape, 0.002, **keys), MPI.COMM_SELF, initial=doubled
                ) as free,
            ):
                table = runs.records(walled)
                assert runs.identity_defect(table) < 1e-12
                assert np.ptp(table["mass"]) < 1e-15 * start.size
                assert walled.energy * 2 ** len(walls) == pytest.approx(
                    free.run().energy, rel=1e-13
                )
                assert np.abs(reference.mirrored(runs.whole(walled), walls) - free.u).max() < 1e-11


def uniform_noise_is_numpys_and_normal_noise_the_same_everywhere():
    for shape, process_grid in (((13, 12), "auto"), ((5, 7, 12), [1, MPI.COMM_WORLD.size])):
        for distribution in ("uniform", "normal"):
            job = runs.job(
                shape, initial={"seed": 7, "amplitude": 0.2, "distribution": distribution}
            )
            split = qce_mpi.load_job(job, {"parallel.process_grid": process_grid})
            with (
                qce_mpi.Simulation(split) as shared,
                qce_mpi.Simulation(job, MPI.COMM_SELF) as alone,
            ):
                assert np.array_equal(runs.whole(shared), alone.u)
                if distribution == "uniform":
                    assert np.array_equal(
                        alone.u, np.random.default_rng(7).uniform(-0.2, 0.2, shape)
                    )


def on_any_rank_count():
    agree_with_the_paper()
    if MPI.COMM_WORLD.size == 2:
        walls_are_mirrors()
    uniform_noise_is_numpys_and_normal_noise_the_same_everywhere()


@pytest.mark.parametrize(
    "ranks",
    [1, pytest.param(2, marks=pytest.mark.long), 3, pytest.param(6, marks=pytest.mark.long)],
)
def test_papers_scheme_walls_and_seeds(ranks):
    on_ranks(ranks, on_any_rank_count)


def named_models():
    for shape in ((16, 18), (10, 9, 8)):
        box = reference.Box(shape, [1.5 * n for n in shape])
        phases = [2 * np.pi * x / size for x, size in zip(box.x, box.length, strict=True)]
        smooth = (
            0.1 + 0.4 * np.sin(phases[0] + phases[-1]) + 0.3 * np.cos(2 * phases[1] - phases[0])
        )
        rough = smooth + np.random.default_rng(0).uniform(-0.1, 0.1, shape)
        for model in MODELS if len(shape) == 2 else MODELS[-1:]:
            finals = []
            for start, dt in ((rough, 0.01), (smooth, 0.01), (smooth, 0.005), (smooth, 0.0025)):
                job = runs.job(shape, 0.04, grid__length=box.length, model=model, time__dt=dt)
                with qce_mpi.Simulation(job, initial=start) as simulation:
                    table = runs.records(simulation)
                    finals.append(runs.whole(simulation))
                assert runs.identity_defect(table) < 1e-9, model
                assert (
                    np.abs(table["mass"] - start.sum() * box.cell).max() < 1e-13 * box.length.prod()
                )
                expected = [reference.energy(box, u, **model) for u in (start, finals[-1])]
                assert table["energy"][[0, -1]] == pytest.approx(expected, rel=1e-11), model
            coarse, fine = (np.linalg.norm(finals[i] - finals[i + 1]) for i in (1, 2))
            assert np.log2(coarse / fine) == pytest.approx(2, abs=0.1), model


@pytest.mark.long
def test_every_named_model_on_two_ranks():
    on_ranks(2, named_models)


def test_the_extended_fourfold_system_with_explicit_auxiliaries():
    """The paper's y1..y6, z1, z2 and phi as unknowns of one implicit midpoint step."""
    from scipy.optimize import newton_krylov  # here, since every rank imports this file

    alpha, beta, delta, dt = 0.1, 0.05, 0.4, 0.01
    box = reference.Box((8, 8), 10.0)
    u0 = 0.6 * np.sin(0.2 * np.pi * box.x[0]) + np.random.default_rng(0).uniform(-0.2, 0.2, (8, 8))
    (p0, q0), lap0 = box.grad(u0), box.lap(u0)
    y3, y5, z1 = (p0**2 + q0**2) ** 2, p0**4 + q0**4, (u0**2 - 1) / 2
    y4 = 1 / (y3 + delta**4)
    old = np.array([u0, p0**2, q0**2, y3, y4, y5, y4 * (4 * y5 - 3 * y3), z1, z1**2, lap0**2])

    def equations(new):
        u, y1, y2, y3, y4, y5, y6, z1, z2, phi = (new + old) / 2
        du, d1, d2, d3, d4, d5, d6, dz1, dz2, dphi = new - old
        (p, q), (dp, dq) = box.grad(u), box.grad(du)
        gamma, psi = 1 + alpha * y6, (y1 + y2) / 2 + z2 + beta * phi / 2
        by_y3 = -3 * y4 - (4 * y5 - 3 * y3) * y4 / (y3 + delta**4)
        by_y1, by_y2 = (
            gamma / 2 + alpha * psi * (8 * y4 * y + 2 * by_y3 * (y1 + y2)) for y in (y1, y2)
        )
        mu = 2 * gamma * z1 * u - box.div([2 * by_y1 * p, 2 * by_y2 * q])
        mu += box.lap(beta * gamma * box.lap(u)) + box.apply(box.missed, u)
        return np.array(
            [
                du - dt * box.lap(mu),
                d1 - 2 * p * dp,
                d2 - 2 * q * dq,
                d3 - 2 * (y1 + y2) * (d1 + d2),
                d4 * (y3 + delta**4) + y4 * d3,
                d5 - 2 * y1 * d1 - 2 * y2 * d2,
                d6 - y4 * (4 * d5 - 3 * d3) - (4 * y5 - 3 * y3) * d4,
                dz1 - u * du,
                dz2 - 2 * z1 * dz1,
                dphi - 2 * box.lap(u) * box.lap(du),
            ]
        )

    expected = newton_krylov(equations, old, f_tol=1e-12, inner_maxiter=200, line_search=None)[0]
    model = {"anisotropy": "fourfold", "alpha": alpha, "beta": beta, "delta": delta}
    with qce_mpi.Simulation(
        runs.job((8, 8), dt, grid__length=10, model=model, time__dt=dt), initial=u0
    ) as ours:
        ours.run()
        assert np.abs(ours.u - u0).max() > 1e-2
        assert np.abs(ours.u - expected).max() < 1e-10


@pytest.mark.long
def test_sixty_four_ranks():
    on_ranks(64, many_ranks.take_a_step)
