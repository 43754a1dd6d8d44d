import gc
from pathlib import Path

import numpy as np
import pytest

import qce_mpi
from qce_mpi.simulation.description import dry_run
from tests.support import runs
from tests.support.launch import on_ranks


def create_and_close():
    from mpi4py import MPI

    def footprint():
        gc.collect()
        probes = [MPI.COMM_WORLD.Dup() for _ in range(20)]  # each takes the lowest free handle
        handles = max(probe.py2f() for probe in probes)
        for probe in probes:
            probe.Free()
        return (
            handles,
            int(Path("/proc/self/statm").read_text().split()[1]) * 4096,
            len(gc.get_objects()),
        )

    jobs = [
        runs.job((8, 8, 8), parallel={"process_grid": [1, 2], "backend": b})
        for b in ("ducc0", "fftw")
    ]
    for index in range(150):
        if index == 50:
            before = footprint()
        with qce_mpi.Simulation(jobs[index % 10 == 0]) as simulation:
            assert index % 10 > 1 or simulation.step().step == 1
    handles, memory, objects = np.subtract(footprint(), before)
    assert handles == 0 and memory < 2e6 and objects < 100, (handles, memory, objects)


@pytest.mark.long
def test_a_hundred_simulations_leak_nothing():
    on_ranks(2, create_and_close)


def test_droplets_wrap_around_periodic_axes_only():
    initial = {"kind": "droplets", "centers": [[1, 1], [20, 16]], "radii": [5, 4]}
    job = runs.job(
        (32, 32), initial=initial, grid__boundary=["periodic", "no-flux"], model__epsilon=0.8
    )
    with qce_mpi.Simulation(job) as simulation:
        x, y = simulation.coordinates
        distances = [
            np.hypot(x - a, y - b) - r
            for a, b, r in ((1, 1, 5), (33, 1, 5), (20, 16, 4), (-12, 16, 4))
        ]
        assert (x[1, 0], y[0, 1]) == (1, 1.5)
        assert np.allclose(simulation.u, np.tanh(np.min(distances, axis=0) / 0.96))


@pytest.mark.parametrize("seed", range(6))
def test_many_droplets_are_the_nearest_of_all(seed, monkeypatch):
    monkeypatch.setattr("qce_mpi.initial.droplets._MOST_PAIRS", 500)  # so that it halves often
    chance = np.random.default_rng(seed)
    shape = [(300,), (90, 70), (20, 60, 16)][seed % 3]
    periodic, width = chance.random(len(shape)) < 0.6, chance.choice([0.3, 1.5])
    count = (25, 400)[seed % 2]
    centers = chance.uniform(-1.2, 2.2, (count, len(shape))) * shape
    radii = np.exp(chance.uniform(-1, 2.5, count))
    job = runs.job(
        shape,
        grid__boundary=["periodic" if kind else "no-flux" for kind in periodic],
        initial={"kind": "droplets", "centers": centers, "radii": radii, "width": width},
    )
    with qce_mpi.Simulation(job) as simulation:
        offsets = np.stack(np.broadcast_arrays(*simulation.coordinates), -1)[..., None, :] - centers
        offsets -= periodic * np.round(offsets / shape) * shape
        nearest = (np.linalg.norm(offsets, axis=-1) - radii).min(axis=-1)
        assert np.allclose(simulation.u, np.tanh(nearest / width), rtol=0, atol=1e-12)


def test_normal_noise_has_its_moments():
    job = runs.job((256, 256), initial={"distribution": "normal", "mean": 0.2, "amplitude": 0.05})
    with qce_mpi.Simulation(job) as simulation:
        z = (simulation.u - 0.2) / 0.05
    assert [np.mean(z**n) for n in (1, 2, 4)] == pytest.approx([0, 1, 3], abs=0.06)


def test_the_field_is_read_only_and_a_closed_simulation_says_so():
    with qce_mpi.Simulation(runs.job()) as simulation, pytest.raises(ValueError, match="read-only"):
        simulation.u[0, 0] = 1
    with pytest.raises(qce_mpi.InputError, match="closed"):
        simulation.step()


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"shape": (10**5,) * 3}, r"needs .* PiB.*limits.check_memory"),
        ({"shape": (10**12,)}, "TiB"),
        ({"output__snapshots": {"every": 1e-10}}, r"1e\+10 outputs.*raise that limit"),
        ({"output__checkpoints": {"steps": 1}, "time__dt": 1e-9}, r"1e\+09 outputs"),
        ({"model__potential": "flory-huggins", "initial__amplitude": 2}, "outside the domain"),
        ({"model__energy": "1/(ux^2 + uy^2)", "initial__amplitude": 0}, "NaN or infinite"),
        ({"model__energy": "u^4 - ux^2 - uy^2"}, "ill posed"),
        ({"model__long_range": [{"kernel": "-k^4"}]}, "ill posed.*negative kernel"),
        ({"model__definitions": {"epsilon": "2"}}, "Set model.epsilon"),
        ({"model__potential": "(u - 1)(u + 1)"}, r"as in \(...\)\*\(...\)"),
        ({"model__energy": "u^4 + |grad u|^2"}, r"grad2\(u\) for"),
        ({"model__definitions": {"f(z)": "z^2"}}, "takes none"),
        ({"model__mobility": "u"}, "mobility is negative"),
        ({"initial": {"kind": "expression", "expression": "1/(x - 3)"}}, "at x = 3, y = 0"),
        ({"initial": {"kind": "file", "path": "absent.npy"}}, "No such file"),
        ({"parallel__backend": "fftw", "grid__boundary": "no-flux"}, "needs periodic axes"),
    ],
)
def test_refused_before_anything_is_written(tmp_path, keys, cause):
    with pytest.raises(qce_mpi.InputError, match=cause):
        qce_mpi.run(runs.job(**keys), tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_the_output_limit_can_be_raised(tmp_path):
    keys = {"output__snapshots": {"every": 0.25}}
    with pytest.raises(qce_mpi.InputError, match="limits.outputs is 3"):
        qce_mpi.run(runs.job(limits__outputs=3, **keys), tmp_path)
    assert qce_mpi.run(runs.job(limits__outputs=99, **keys), tmp_path).state == "finished"


def test_a_dry_run_plans_for_any_size():
    text = dry_run(runs.job((2048,) * 3, model__epsilon=0.5), 4096)
    assert "64 x 64 pencils" in text and "MiB a rank" in text and "[4096, 4096, 4096]" in text
    assert "warning" not in dry_run(runs.job(), 2)
    assert "no term in uy^2" in dry_run(runs.job(model__energy="(u^2 - 1)^2 + ux^2"), 1)
    assert "outside the spinodal" in dry_run(runs.job(model__potential="u^2*(1 - u)^2"), 1)
