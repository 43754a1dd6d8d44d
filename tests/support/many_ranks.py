"""What 64 ranks run. It imports little, since each of them has to."""

import numpy as np
from mpi4py import MPI

import qce_mpi
from tests.support import machine, reference, runs


def take_a_step():
    """On pencils. Half of the ranks that exchange share memory, and the rest get messages."""
    shape, start = (16, 16, 16), np.random.default_rng(0).uniform(-0.1, 0.1, (16, 16, 16))
    job = runs.job(
        shape, 1e-3, time__dt=1e-3, solver__tolerance=1e-6, parallel__process_grid=[8, 8]
    )
    with machine.nodes_of(4), qce_mpi.Simulation(job) as run:
        run.step()
        engine, found = run._engine, runs.whole(run)
        assert engine.transform.neighbours == 4
        assert list(engine.integrator.iterations) == [np.float32]
    if MPI.COMM_WORLD.rank == 0:
        expected = reference.paper_step(reference.Box(shape, shape), start, 1e-3)
        assert np.abs(found - expected).max() < 1e-5 < 1e-2 * np.abs(found - start).max()
