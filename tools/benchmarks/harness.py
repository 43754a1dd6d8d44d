"""Launches a benchmark's parts, and saves its figures with the hardware."""

import json
import os
import subprocess
import sys
import tempfile
import time
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from qce_mpi.parallel.environment import launch_command, launch_environment
from qce_mpi.storage.table import read_table

DOCS = Path(__file__).parents[2] / "docs"
RANKS = 2


def start(words: list[str], ranks: int = RANKS, **environment: str) -> subprocess.Popen[str]:
    command = [*launch_command(ranks), sys.executable, *words]
    env = launch_environment() | environment
    return subprocess.Popen(
        command, env=env, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def output(process: subprocess.Popen[str]) -> str:
    out, err = process.communicate()
    if process.returncode not in (0, 75):
        sys.exit(f"{process.args} failed:\n{err}")
    return out


def on_ranks(module: str, *arguments: object, ranks: int = RANKS) -> Any:
    """Run a module's `measure` with these arguments on every rank, and return rank 0's result."""
    call = (
        f"import json; from mpi4py import MPI; from benchmarks.{module} import measure; "
        f"found = measure(*{arguments!r}); MPI.COMM_WORLD.rank or print(json.dumps(found))"
    )
    return json.loads(output(start(["-m", "mpi4py", "-c", call], ranks)))


def settings(**keys: object) -> list[str]:
    """As --set arguments, with __ for the dot."""
    return [f"--set={key.replace('__', '.')}={value}" for key, value in keys.items()]


def run_job(*words: str, ranks: int = RANKS) -> dict[str, Any]:
    """The program as a user runs it, timed from launch to exit."""
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        output(start(["-m", "qce_mpi", *words, "--out", folder], ranks))
        seconds = time.perf_counter() - began
        table = read_table(Path(folder, "diagnostics.csv"))
        status = json.loads(Path(folder, "status.json").read_text())
    return {"seconds": seconds, "table": table, "timing": status["timing"]}


def noise(shape: list[int]) -> np.ndarray:
    return np.random.default_rng(0).uniform(-0.1, 0.1, shape)


def save(name: str, results: Any) -> None:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    hardware = {
        "processor": next(
            (x.split(": ")[1] for x in lines if x.startswith("model name")), "unknown"
        ),
        "cores": len(os.sched_getaffinity(0)),
        "memory_gib": round(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30),
        "launcher": subprocess.getoutput("mpirun --version").splitlines()[0],
        "versions": {p: version(p) for p in ("qce-mpi", "numpy", "numba", "ducc0", "mpi4py-fft")},
    }
    record = {"hardware": hardware, "results": results}
    (DOCS / "results" / f"{name}.json").write_text(json.dumps(record, indent=1) + "\n")
    print(json.dumps(results))
