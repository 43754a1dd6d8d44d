"""Launches a benchmark's parts, and saves its figures with the hardware."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from importlib.metadata import distributions
from pathlib import Path
from typing import Any

from qce_mpi.analysis.measurement import Measurement
from qce_mpi.parallel.environment import launch_command, launch_environment
from qce_mpi.stepping.state import StepRecord
from qce_mpi.storage.table import read_table

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
RANKS = 2


def start(
    words: list[str], ranks: int = RANKS, tree: Path = ROOT, **environment: str
) -> subprocess.Popen[str]:
    """With the package that is in `tree`."""
    return subprocess.Popen(
        [*launch_command(ranks), sys.executable, *words],
        cwd=tree,
        env=launch_environment() | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def output(process: subprocess.Popen[str]) -> str:
    out, err = process.communicate()
    if process.returncode not in (0, 75):
        sys.exit(f"{process.args} failed:\n{err}")
    return out


def on_ranks(
    module: str, *arguments: object, ranks: int = RANKS, tree: Path = ROOT, **environment: str
) -> Any:
    """Run a module's `measure` with these arguments on every rank, and return rank 0's result."""
    call = (
        f"import json; from mpi4py import MPI; from benchmarks.{module} import measure; "
        f"found = measure(*{arguments!r}); MPI.COMM_WORLD.rank or print(json.dumps(found))"
    )
    return json.loads(output(start(["-m", "mpi4py", "-c", call], ranks, tree, **environment)))


def settings(**keys: object) -> list[str]:
    """As --set arguments, with __ for the dot."""
    return [f"--set={key.replace('__', '.')}={value}" for key, value in keys.items()]


def run_job(*words: str, tree: Path = ROOT) -> dict[str, Any]:
    """The program as a user runs it, timed from launch to exit."""

    def processor_seconds() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    with tempfile.TemporaryDirectory() as folder:
        began, used = time.perf_counter(), processor_seconds()
        output(start(["-m", "qce_mpi", *words, "--out", folder], tree=tree))
        seconds, used = time.perf_counter() - began, processor_seconds() - used
        table = read_table(Path(folder, "diagnostics.csv"), StepRecord._fields).columns
        analysis = read_table(Path(folder, "analysis.csv"), Measurement._fields).columns
        status = json.loads(Path(folder, "status.json").read_text())
    found = {"seconds": seconds, "cores": used / seconds, "timing": status["timing"]}
    return found | {"table": table, "analysis": analysis}


def save(name: str, results: Any) -> None:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    hardware = {
        "processor": next(
            (x.split(": ")[1] for x in lines if x.startswith("model name")), "unknown"
        ),
        "cores": len(os.sched_getaffinity(0)),
        "memory_gib": round(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30),
        "launcher": subprocess.getoutput("mpirun --version").splitlines()[0],
        "versions": {
            p.name: p.version
            for p in distributions()
            if p.name in ("qce-mpi", "numpy", "llvmlite", "mkl", "ducc0", "mpi4py-fft")
        },
    }
    record = {"hardware": hardware, "results": results}
    (DOCS / "results" / f"{name}.json").write_text(json.dumps(record, indent=1) + "\n")
    print(json.dumps(results))
