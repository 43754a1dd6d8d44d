"""Peak bytes for each grid point as the grid grows."""

import resource
import shutil
import tempfile
from typing import Any

from benchmarks.harness import on_ranks, save

# Each takes enough iterations to fill the history, with snapshots, analysis and a checkpoint.
WAYS: dict[str, dict[str, Any]] = {
    "default": {"time.dt": 0.03, "time.end": 0.06, "solver.tolerance": 1e-6},
    "long steps": {"time.accuracy": "statistics", "time.end": 0.3},
    "double": {
        "time.dt": 0.03,
        "time.end": 0.06,
        "solver.tolerance": 1e-6,
        "solver.precision": "double",
    },
}
CASES = [(256, "long steps"), (384, "long steps"), (256, "default"), (256, "double")]


def measure(side: int, way: str) -> dict[str, Any]:
    from mpi4py import MPI

    import qce_mpi

    def peaks() -> list[int]:
        """Pages of the shared window count once for each rank that touches them."""
        return MPI.COMM_WORLD.allgather(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)

    def run(points: int) -> dict[str, Any]:
        job = qce_mpi.load_job(None, {"grid.shape": [points] * 3} | WAYS[way])
        folder = MPI.COMM_WORLD.bcast(None if MPI.COMM_WORLD.rank else tempfile.mkdtemp())
        qce_mpi.run(job, folder)
        timing: dict[str, Any] = qce_mpi.read_status(folder)["timing"]
        MPI.COMM_WORLD.Barrier()
        if MPI.COMM_WORLD.rank == 0:
            shutil.rmtree(folder)
        return timing

    run(16)
    idle, timing, busy, points = peaks(), run(side), peaks(), side**3
    return {
        "side": side,
        "way": way,
        "idle_bytes_by_rank": idle,
        "peak_bytes_by_rank": busy,
        "bytes_a_point": (sum(busy) - sum(idle)) / points,
        "timing": timing,
    }


if __name__ == "__main__":
    for way in WAYS:
        on_ranks("memory", 8, way)  # a warm cache, since compiling takes memory too
    save("memory", [on_ranks("memory", *case) for case in CASES])
