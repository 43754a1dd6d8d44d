"""The lifetimes of buffers, and the switch that fills dead ones with NaN."""

import numpy as np
import pytest

import qce_mpi
from qce_mpi.discretisation.workspace import Workspace, pool_sizes
from qce_mpi.parallel.buffers import DOUBLE, SINGLE, Buffer, Lifetime
from qce_mpi.solvers import inertial
from tests.support import runs


def declare(precision):
    return {lifetime.name: Buffer((64,), precision, lifetime) for lifetime in Lifetime}


def test_only_an_attempt_and_the_outputs_share_memory():
    arrays = Workspace(declare).arrays[DOUBLE]
    shared = {
        (a, b) for a in arrays for b in arrays if a < b and np.shares_memory(arrays[a], arrays[b])
    }
    assert shared == {("ATTEMPT", "OUTPUT")}
    assert sum(pool_sizes(declare(DOUBLE))) == 3 * 64 * 8 == 2 * sum(pool_sizes(declare(SINGLE)))


@pytest.mark.parametrize("poison", ["0", "1"])
def test_the_switch_fills_a_dead_buffer_in_both_precisions(monkeypatch, poison):
    monkeypatch.setenv("QCE_MPI_POISON", poison)
    workspace = Workspace(declare)
    workspace.end(Lifetime.ATTEMPT)
    for arrays in workspace.arrays.values():
        assert np.isnan(arrays["ATTEMPT"]).all() == (poison == "1")
        assert not arrays["STEP"].any() and not arrays["RUN"].any()


def test_the_switch_exposes_a_solver_that_reads_a_dead_buffer(monkeypatch):
    def run():
        with qce_mpi.Simulation(runs.job(end=0.1, time__dt=0.01, solver__method="inertial")) as s:
            return s.run().energy

    plain = run()
    monkeypatch.setenv("QCE_MPI_POISON", "1")
    assert run() == plain
    monkeypatch.setattr(inertial, "select", lambda is_written, momentum, zero: momentum)
    with pytest.raises(qce_mpi.SolverError, match="NaN"):
        run()
