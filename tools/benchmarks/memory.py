"""Peak bytes for each grid point, and the time of an iteration, as the grid grows."""

import math
import resource
import shutil
import tempfile
from typing import Any

from benchmarks.harness import on_ranks, save

SIDES = (128, 256, 320, 512)


def measure(side: int, depth: int | None) -> dict[str, Any]:
    from mpi4py import MPI

    import qce_mpi

    def peaks() -> list[int]:
        return MPI.COMM_WORLD.allgather(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)

    def run(points: int) -> dict[str, Any]:
        # Enough iterations to fill the history; snapshots, analysis and a checkpoint are all on.
        keys = {
            "grid.shape": [points] * 3,
            "time.dt": 0.01,
            "time.end": 0.02,
            "solver.depth": depth,
        }
        job = qce_mpi.load_job(None, keys | {"solver.tolerance": 1e-11})
        folder = MPI.COMM_WORLD.bcast(None if MPI.COMM_WORLD.rank else tempfile.mkdtemp())
        qce_mpi.run(job, folder)
        timing: dict[str, Any] = qce_mpi.read_status(folder)["timing"]
        MPI.COMM_WORLD.Barrier()
        if MPI.COMM_WORLD.rank == 0:
            shutil.rmtree(folder)
        return timing

    run(8)
    idle, timing, busy, points = peaks(), run(side), peaks(), side**3
    stepping = sum(timing[kind] for kind in ("transforms", "exchange", "kernels", "reductions"))
    return {
        "side": side,
        "depth": depth or "default",
        "idle_bytes_by_rank": idle,
        "peak_bytes_by_rank": busy,
        "bytes_a_point": (sum(busy) - sum(idle)) / points,
        "iterations": timing["iterations"],
        "ns_an_iteration_over_n_log2_n": 1e9
        * stepping
        / timing["iterations"]
        / (points * math.log2(points)),
        "output_seconds": timing["output"],
    }


if __name__ == "__main__":
    on_ranks("memory", 8, None)  # a warm cache, since compiling takes memory too
    cases = [(side, None) for side in SIDES] + [(side, 1) for side in SIDES[:3]]
    save("memory", [on_ranks("memory", *case) for case in cases])
