"""Our transform pair against the stock PFFT's, and a whole iteration against our pair."""

import statistics
import time
from collections.abc import Callable
from typing import Any

from benchmarks.harness import on_ranks, save

SHAPES = ([2048, 2048], [256, 256, 256])
ROUNDS = 7


def measure(shape: list[int]) -> dict[str, Any]:
    from mpi4py_fft import PFFT

    from qce_mpi import load_job
    from qce_mpi.parallel.team import Team
    from qce_mpi.simulation.engine import Engine

    team = Team()

    def timed(action: Callable[[], object]) -> float:
        team.comm.Barrier()
        began = time.perf_counter()
        action()
        team.comm.Barrier()
        return time.perf_counter() - began

    # Interfaces from the start, so that a step takes the iterations of a coarsening run.
    waves = "tanh(4*(cos(pi*x/16)*cos(pi*y/8) + 0.3*sin(pi*(x + y)/32)))"
    keys = {"grid.shape": shape, "time.dt": 0.5, "solver.tolerance": 3e-4}
    engine = Engine(
        load_job(None, keys | {"initial": {"kind": "expression", "expression": waves}}), team
    )
    engine.step(1e3)
    stocks = [
        PFFT(team.comm, shape, grid=(-1,), collapse=collapse, planner_effort="FFTW_MEASURE")
        for collapse in (False, True)[: len(shape) - 1]
    ]
    rounds, split = [], dict.fromkeys(team.stopwatch.seconds, 0.0)
    for _ in range(ROUNDS):  # in turns, so that a noisy moment falls on all alike
        stock = min(timed(lambda fft=fft: (fft.backward(), fft.forward())) for fft in stocks)
        spectrum = engine.integrator.spectrum
        pair = timed(lambda hat=spectrum: engine.transform.sweep(hat, ("u",), lambda *_: None))
        team.stopwatch.reset()
        step = timed(lambda: engine.step(1e3))
        split = {kind: spent + team.stopwatch.seconds[kind] for kind, spent in split.items()}
        rounds.append((stock, pair, step / engine.record.iterations, engine.record.iterations))
    stock, pair, iteration, count = map(statistics.median, zip(*rounds, strict=True))
    return {
        "shape": shape,
        "seconds": {"stock_pair": stock, "our_pair": pair, "iteration": iteration},
        "iterations_a_step": count,
        "stock_over_ours": stock / pair,
        "iteration_over_pair": iteration / pair,
        "split": {kind: spent / sum(split.values()) for kind, spent in split.items()},
    }


if __name__ == "__main__":
    save("iteration", [on_ranks("iteration", shape) for shape in SHAPES])
