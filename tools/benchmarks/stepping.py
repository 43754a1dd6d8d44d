"""Times the steps of a job."""

import time
from typing import Any

from qce_mpi import load_job
from qce_mpi.parallel.team import Team
from qce_mpi.simulation.engine import Engine

# Interfaces from the start, so that a step takes the iterations of a coarsening run.
WAVES = "0.85*tanh(4*(cos(pi*x/16)*cos(pi*y/8) + 0.3*sin(pi*(x + y)/32)))"
KEYS = {"time.dt": 0.5, "solver.tolerance": 3e-4}


def measure(keys: dict[str, Any], steps: int) -> dict[str, Any]:
    """An iteration's time includes its share of the step's other work."""
    is_long = keys.get("time.accuracy") == "statistics"
    start = {"initial": {"kind": "expression", "expression": WAVES}}
    with (
        Team() as team,
        Engine(load_job(None, keys if is_long else start | KEYS | keys), team) as engine,
    ):
        # These steps touch the memory and load the kernels. Long ones coarsen from noise.
        while engine.record.step < 2 or (is_long and engine.record.time < 100):
            engine.step(1e9)
        team.comm.Barrier()
        team.stopwatch.reset()
        began = time.perf_counter()
        iterations = sum(engine.step(1e9).iterations for _ in range(steps))
        seconds = time.perf_counter() - began
        spent = team.sum(list(team.stopwatch.seconds.values())) / team.size / seconds
    return {
        "seconds": seconds / iterations,
        "iterations_a_step": iterations / steps,
        "split": dict(zip(team.stopwatch.seconds, spent.tolist(), strict=True)),
    }
