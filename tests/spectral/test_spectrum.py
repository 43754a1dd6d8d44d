"""The plain way to the modes and back, against NumPy on the whole field."""

import numpy as np
import pytest

from qce_mpi.parallel.team import Team
from qce_mpi.simulation.engine import Engine
from qce_mpi.spectral.spectrum import to_modes
from qce_mpi.spectral.symbols import on_tiles
from tests.support import reference, runs
from tests.support.launch import on_ranks


def check_symbols():
    for shape, walls in [((9, 8), []), ((8, 7), [0]), ((6, 5, 8), [1]), ((7, 6, 6), [0, 1, 2])]:
        boundary = ["no-flux" if axis in walls else "periodic" for axis in range(len(shape))]
        u = np.random.default_rng(0).normal(size=shape)
        mirrored = reference.mirrored(u, walls)
        box, inside = reference.Box(mirrored.shape, mirrored.shape), tuple(map(slice, shape))
        with Team() as team, Engine(runs.job(shape, grid__boundary=boundary), team) as engine:
            block, transform = engine.layout.block, engine.transform
            spectrum = to_modes(1e6 + u[block], transform)
            laplacian = on_tiles(engine.layout.tiling, lambda k: -np.sum(np.square(k), axis=0))
            twice = spectrum.times(laplacian).times(laplacian).to_grid()
            assert twice == pytest.approx(box.lap(box.lap(mirrored))[inside][block], abs=1e-6)
            assert spectrum.to_grid() == pytest.approx(1e6 + u[block], abs=3e-10, rel=0)


@pytest.mark.parametrize("ranks", [1, 4])
def test_symbols_multiply_and_a_large_mean_costs_no_digits(ranks):
    on_ranks(ranks, check_symbols)
