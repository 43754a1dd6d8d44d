"""Noise, blur and the box's origin."""

import h5py
import numpy as np
import pytest
from mpi4py import MPI

import qce_mpi
from tests.support import runs
from tests.support.launch import on_ranks


def start(shape, **keys):
    with qce_mpi.Simulation(runs.job(shape, **keys)) as simulation:
        return runs.whole(simulation)


def blur_and_noise():
    from scipy.ndimage import gaussian_filter

    pencils = [1, MPI.COMM_WORLD.size]
    for shape, boundary, process_grid in (
        ((12, 9), ["periodic", "no-flux"], "auto"),
        ((7, 8, 12), ["no-flux", "periodic", "periodic"], pencils),
    ):
        step = {"kind": "expression", "expression": "x < 7 & y > 5"}
        grid = {"shape": shape, "length": [2 * n for n in shape], "boundary": boundary}
        keys = {"grid": grid, "parallel__process_grid": process_grid}
        sharp = start(shape, initial=step, **keys)
        modes = ["wrap" if kind == "periodic" else "reflect" for kind in boundary]
        for width in (0.8, 3.0):
            found = start(shape, initial=step | {"smooth": width}, **keys)
            expected = gaussian_filter(sharp, width / 2, mode=modes, truncate=9)
            assert np.abs(found - expected).max() < 1e-12 and found.min() >= 0 < found.max() <= 1
        noisy = start(shape, initial=step | {"smooth": 3.0, "noise": 0.1, "seed": 4}, **keys)
        assert np.allclose(noisy - found, np.random.default_rng(4).uniform(-0.1, 0.1, shape))


@pytest.mark.long
def test_blur_and_noise_on_three_ranks():
    on_ranks(3, blur_and_noise)


def test_noise_on_a_random_start_is_independent_of_it():
    plain = start((64, 64))
    added = start((64, 64), initial__noise=0.1) - plain
    assert abs(np.corrcoef(plain.ravel(), added.ravel())[0, 1]) < 0.05 < added.std()


def test_the_origin_moves_the_coordinates(tmp_path):
    drop = {"kind": "droplets", "centers": [[1, 2]], "radii": [4]}
    moved = start((16, 12), grid__origin=[-8, 100], initial=drop | {"centers": [[-7, 102]]})
    assert moved == pytest.approx(start((16, 12), initial=drop))
    ramp = {"kind": "expression", "expression": "x/100"}
    qce_mpi.run(runs.job([4], 1e-3, grid__origin=-2, initial=ramp), tmp_path)
    with h5py.File(runs.files(tmp_path, "snapshots")[0]) as file:
        assert (
            file["u"][...] == pytest.approx([-0.02, -0.01, 0, 0.01]) and file.attrs["origin"] == -2
        )
    assert ">-2.0 -1.0 0.0 1.0<" in (tmp_path / "fields.xdmf").read_text()
