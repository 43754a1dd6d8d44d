"""Long-range terms and coherent elasticity."""

import numpy as np
import pytest
from mpi4py import MPI

import qce_mpi
from tests.support import reference, runs
from tests.support.launch import on_ranks

CUBIC = {"c11": 250, "c12": 150, "c44": 100}


def test_the_reference_kernel_has_its_published_values():
    waves = ([1, 0], [1, 1], [1, 0, 0], [1, 1, 0], [1, 1, 1])
    expected = [160, 266.667, 440, 641.667, 694.737]
    assert [reference.elastic_kernel(k) for k in waves] == pytest.approx(expected, abs=1e-3)


def single_modes():
    """The misfit is once linear, and once not but with the same slope at the mean."""
    pencils, dt = [2, MPI.COMM_WORLD.size // 2], 0.1
    for modes, misfit in (
        ((2, 0), "0.03*u"),
        ((1, -2), "0.03*u + (u - 0.2)^3"),
        ((0, 0, 2), "0.03*u + (u - 0.2)^3"),
        ((1, -1, 2), "0.03*u"),
    ):
        box, k = reference.Box([8] * len(modes), 8 * np.pi), np.divide(modes, 4)
        model = {
            "elasticity": CUBIC | {"misfit": misfit},
            "long_range": {"kernel": "0.02/k^2 + 0.1*kx*ky"},
        }
        job = runs.job(
            box.shape,
            dt,
            grid__length=box.length,
            model=model,
            time__dt=dt,
            solver__tolerance=2e-15,
        )
        job.parallel.process_grid = pencils if len(modes) == 3 else None
        stiffness = 0.12 - 1 + k @ k + 0.03**2 * reference.elastic_kernel(k) + 0.1 * k[0] * k[1]
        expected = -(k @ k) * stiffness - 0.02
        wave = np.cos(np.tensordot(k, box.x, 1))
        with qce_mpi.Simulation(job, initial=0.2 + 1e-5 * wave) as simulation:
            linear = simulation.step().transforms == 2 * simulation.record.iterations
            factor = np.sum((runs.whole(simulation) - 0.2) * wave) / np.sum(1e-5 * wave**2)
        assert 2 / dt * (factor - 1) / (factor + 1) == pytest.approx(expected, rel=1e-5)
        assert linear == ("^" not in misfit)
        if MPI.COMM_WORLD.rank == 0:
            found = qce_mpi.dispersion(job, mean=0.2, direction=modes)
            cubic = np.polyfit(np.square(found["k"][1:]), found["rate"][1:], 2)
            assert np.polyval(cubic, k @ k) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("ranks", [2, pytest.param(4, marks=pytest.mark.long)])
def test_single_modes_grow_at_the_predicted_rate_on_slabs_and_pencils(ranks):
    on_ranks(ranks, single_modes)


@pytest.mark.parametrize("shape", [(96, 96), (40, 40, 40)])
def test_an_inclusion_has_eshelbys_energy_and_stress(tmp_path, shape):
    lame, shear, strain, ndim = 150, 50, 0.01, len(shape)
    elasticity = {"c11": lame + 2 * shear, "c12": lame, "misfit": f"{strain}*u"}
    drop = {
        "kind": "droplets",
        "centers": [[20.3, 20.1, 19.8][:ndim]],
        "radii": [12],
        "width": 1e-3,
        "inside": 1,
        "outside": 0,
    }
    job = runs.job(
        shape,
        1e-9,
        model={"energy": "u^2", "elasticity": elasticity},
        initial=drop,
        time__dt=1e-9,
        output__stress=True,
    )
    qce_mpi.run(job, tmp_path)
    volume = np.pi * 12**2 if ndim == 2 else 4 / 3 * np.pi * 12**3
    share, bulk = volume / np.prod(shape), ndim * lame + 2 * shear
    pressure = 2 * (ndim - 1) * shear * bulk / (lame + 2 * shear) * strain / ndim
    energy = ndim * pressure * strain * volume / 2
    table, first = runs.table(tmp_path), runs.fields(runs.files(tmp_path, "snapshots")[0])
    assert table["elastic_energy"][0] == pytest.approx(energy * (1 - share), rel=0.01)
    assert table["energy"][0] - table["elastic_energy"][0] == pytest.approx(np.sum(first["u"] ** 2))
    inside = (slice(16, 25),) * ndim
    assert first["stress_xx"][inside].mean() == pytest.approx(-pressure * (1 - share), rel=0.02)
    assert "stress_xy" in (tmp_path / "fields.xdmf").read_text()


def test_the_stress_is_in_equilibrium_and_gives_the_energy(tmp_path):
    elasticity = CUBIC | {"misfit": "0.05*u + 0.02*u^2"}
    job = runs.job(
        (7, 9, 5), 0.01, model__elasticity=elasticity, output__stress=True, time__dt=0.01
    )
    qce_mpi.run(job, tmp_path)
    found, box = (
        runs.fields(runs.files(tmp_path, "snapshots")[-1]),
        reference.Box((7, 9, 5), [7, 9, 5]),
    )
    stress = [[found["stress_" + "".join(sorted(a + b))] for b in "xyz"] for a in "xyz"]
    assert np.abs([box.div(row) for row in stress]).max() < 1e-12 < 0.1 < np.abs(stress[0][1]).max()
    energy = -np.sum(np.trace(stress) * (0.05 * found["u"] + 0.02 * found["u"] ** 2)) / 2
    assert runs.table(tmp_path)["elastic_energy"][-1] == pytest.approx(energy, rel=1e-11)


def test_a_coherent_spinodal_lines_up_along_the_soft_axes():
    job = qce_mpi.load_job("coherent-spinodal", {"grid.shape": [64, 64], "time.end": 300})
    with qce_mpi.Simulation(job) as simulation:
        simulation.run()
        power = np.abs(np.fft.fft2(simulation.u - simulation.u.mean())) ** 2
    angle = np.arctan2(*reference.Box((64, 64), 64).k)
    assert np.average(np.cos(4 * angle), weights=power) > 0.6
    assert qce_mpi.dispersion(job)["spinodal"][0] == pytest.approx([-(0.2**0.5), 0.2**0.5])


@pytest.mark.parametrize("boundary", ["no-flux", ["periodic", "no-flux"]])
def test_walls_are_mirrors(boundary):
    model = {"elasticity": CUBIC | {"misfit": "0.05*u^2"}, "long_range": [{"kernel": "kx^2/k^4"}]}
    start, walls = (
        np.random.default_rng(0).uniform(-1, 1, (8, 6)),
        [1] if len(boundary) == 2 else [0, 1],
    )
    doubled, keys = reference.mirrored(start, walls), {"model": model, "time__dt": 0.01}
    with (
        qce_mpi.Simulation(
            runs.job(start.shape, 0.03, grid__boundary=boundary, **keys), initial=start
        ) as walled,
        qce_mpi.Simulation(runs.job(doubled.shape, 0.03, **keys), initial=doubled) as free,
    ):
        assert runs.identity_defect(runs.records(walled)) < 1e-10
        assert walled.energy * 2 ** len(walls) == pytest.approx(free.run().energy, rel=1e-12)
        assert np.abs(reference.mirrored(walled.u, walls) - free.u).max() < 1e-10


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"model__elasticity": {"c11": 1, "c12": 2, "c44": 1, "misfit": "u"}}, "not stable"),
        ({"model__elasticity": {"c11": 3, "c12": -2, "misfit": "u"}}, "not stable"),
        ({"model__elasticity": CUBIC | {"misfit": "0.01"}}, "does not depend on a field"),
        ({"model__elasticity": CUBIC | {"misfit": "t*u"}}, "t cannot stand here"),
        (
            {"model__long_range": [{"kernel": "kx*ky"}], "grid__boundary": "no-flux"},
            "a wall is a mirror",
        ),
        ({"model__long_range": [{"kernel": "1/kx^2"}]}, "NaN or infinite at some wave vector"),
        ({"model__long_range": [{"kernel": "u/k"}]}, "u cannot stand here"),
        ({"model": {"long_range": {"kernel": "1/k"}, "constants": {"k": 1}}}, "Rename yours"),
        ({"shape": [8], "model__elasticity": CUBIC | {"misfit": "u"}}, "two or three axes"),
        ({"output__stress": True}, "needs model.elasticity"),
    ],
)
def test_refusal(keys, cause):
    with pytest.raises(qce_mpi.InputError, match=cause):
        qce_mpi.Simulation(runs.job(**keys))
