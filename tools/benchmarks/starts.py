"""What a large start costs, and a tiny snapshot, on one rank."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import qce_mpi
from benchmarks.harness import on_ranks, save


def seconds(action: Callable[[], object]) -> float:
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def set_up(job: Any) -> None:
    qce_mpi.Simulation(job).close()


def crowded_start(path: Path, chance: np.random.Generator) -> float:
    """Other droplets each time, since a job's text is parsed only once."""
    centers, radii = chance.uniform(0, 1024, (100_000, 2)), chance.uniform(1, 2, 100_000)
    start = {"kind": "droplets", "centers": centers, "radii": radii}
    path.write_text(qce_mpi.load_job(None, {"grid.shape": [1024] * 2, "initial": start}).to_toml())
    return seconds(lambda: set_up(path))


def measure() -> dict[str, float]:
    """Each start is timed from its job file to a simulation that is ready to step."""
    chance, found = np.random.default_rng(0), {}
    set_up({"grid": {"shape": [32, 32]}, "time": {"end": 1}})
    with tempfile.TemporaryDirectory() as name:
        text, path = Path(name, "field.txt"), Path(name, "job.toml")
        np.savetxt(text, chance.uniform(-1, 1, (4096, 4096)))
        start = {"kind": "file", "path": str(text)}
        path.write_text(
            qce_mpi.load_job(None, {"grid.shape": [4096] * 2, "initial": start}).to_toml()
        )
        rounds = [
            (seconds(lambda: np.loadtxt(text)), seconds(lambda: set_up(path))) for _ in range(3)
        ]
        found["loadtxt"], found["text_field"] = np.median(rounds, axis=0).tolist()

        found["droplets"] = float(np.median([crowded_start(path, chance) for _ in range(3)]))

        keys = {"grid.shape": [16, 16], "time.max_steps": 100, "output.snapshots": {"steps": 1}}
        qce_mpi.run(qce_mpi.load_job(None, keys), Path(name, "run"))
        found["snapshot"] = qce_mpi.read_status(Path(name, "run"))["timing"]["output"] / 101
    return found


if __name__ == "__main__":
    save("starts", on_ranks("starts", ranks=1))
