"""What a second rank gains, against what two independent half-size runs gain; and the start-up."""

import statistics
import tempfile
import time
from pathlib import Path
from typing import Any

import qce_mpi
from benchmarks.harness import output, save, settings, start

SHAPES = ([1024, 1024], [128, 128, 128])
QUIET = settings(output__snapshots__at=[], output__analysis__at=[])


def iteration_seconds(shape: list[int], ranks: int, copies: int = 1) -> float:
    """Of the slowest of `copies` runs at once."""
    job = [*settings(grid__shape=shape, time__end=3), *QUIET]
    with tempfile.TemporaryDirectory() as home:
        folders = [f"{home}/{copy}" for copy in range(copies)]
        free = {"OMPI_MCA_hwloc_base_binding_policy": "none"} if copies > 1 else {}
        for run in [
            start(["-m", "qce_mpi", "benchmark", *job, "--out", f], ranks, **free) for f in folders
        ]:
            output(run)
        timings = [qce_mpi.read_status(folder)["timing"] for folder in folders]
    kinds = ("transforms", "exchange", "kernels", "reductions", "other")
    return max(sum(timing[kind] for kind in kinds) / timing["iterations"] for timing in timings)


def gain(shape: list[int]) -> dict[str, Any]:
    half = [shape[0] // 2, *shape[1:]]
    rounds = [
        (iteration_seconds(shape, 1), iteration_seconds(shape, 2), iteration_seconds(half, 1, 2))
        for _ in range(3)
    ]
    one, two, halves = map(statistics.median, zip(*rounds, strict=True))
    return {
        "shape": shape,
        "two_ranks": one / two,
        "two_halves": one / halves,
        "share": halves / two,
    }


def seconds_to_first_step() -> float:
    """From typing the command until the first step's row is on disk."""
    with tempfile.TemporaryDirectory() as folder:
        table, began = Path(folder, "diagnostics.csv"), time.perf_counter()
        run = start(["-m", "qce_mpi", "benchmark", "--set=time.max_steps=1", "--out", folder])
        while run.poll() is None and not (table.exists() and "\n1," in table.read_text()):
            time.sleep(0.02)
        seconds = time.perf_counter() - began
        output(run)
    return seconds


if __name__ == "__main__":
    starts = [seconds_to_first_step() for _ in range(8)][1:]  # the first warms the cache
    save(
        "cores",
        {"seconds_to_first_step": statistics.median(starts), "gain": list(map(gain, SHAPES))},
    )
