"""The bare forward and backward transform in single precision: the limit of an iteration."""

import time
from collections.abc import Callable
from contextlib import closing

import numpy as np
from mpi4py_fft import PFFT

from qce_mpi.kernels.program import in_turn
from qce_mpi.parallel.buffers import SINGLE
from qce_mpi.parallel.team import Team
from qce_mpi.spectral import backends
from qce_mpi.spectral.grid import Grid
from qce_mpi.spectral.layout import Layout
from qce_mpi.spectral.operand import Operand
from qce_mpi.spectral.transform import Demand


def measure(shape: list[int]) -> dict[str, float]:
    """The best of five, for every way that there is to make it. All data are zeros."""
    team, grid = Team(), Grid(tuple(shape), tuple(map(float, shape)), (True,) * len(shape))
    layout, seconds = Layout(grid, team), {}

    def best(pair: Callable[[], object]) -> float:
        times = []
        for _ in range(6):
            team.comm.Barrier()
            began = time.perf_counter()
            pair()
            times.append(float(team.max(time.perf_counter() - began)))
        return min(times[1:])

    for backend in map(backends.find_backend, backends.AUTOMATIC):
        for may_share in (True, False) if backend.obstacle(grid) is None else ():
            with closing(backend.transform(layout, Demand(1, SINGLE, may_share))) as transform:
                plan = transform.plan((Operand(0),), SINGLE)
                plan.modes[...] = 0
                legs = [
                    plan.begin_backward([]),
                    plan.at_points([]),
                    plan.finish_forward([]),
                ]
                seconds[f"{backend.name}, {'window' if may_share else 'messages'}"] = best(
                    in_turn(legs)
                )
    stock = PFFT(team.comm, shape, dtype=np.float32, grid=(-1,), planner_effort="FFTW_MEASURE")
    stock.backward.input_array[...] = 0
    seconds["stock PFFT"] = best(in_turn([stock.backward, stock.forward]))
    return seconds
