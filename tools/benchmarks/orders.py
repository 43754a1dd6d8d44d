"""Error against time for orders 2 and 4, with adaptive steps."""

import time
from typing import Any

import numpy as np

from benchmarks.harness import DOCS, on_ranks, save
from qce_mpi.report import drawing

KEYS = {
    "grid.shape": [192, 192],
    "time.end": 200.0,
    "initial.smooth": 1.0,
    "initial.amplitude": 0.5,
}
TOLERANCES = {
    2: [1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8],
    4: [1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9],
}


def measure() -> list[dict[str, Any]]:
    from mpi4py import MPI

    import qce_mpi

    def run(order: int, tolerance: float, **keys: Any) -> tuple[np.ndarray, dict[str, Any]]:
        job = qce_mpi.load_job(
            None, KEYS | {"time.order": order, "time.tolerance": tolerance} | keys
        )
        with qce_mpi.Simulation(job) as simulation:
            began = time.perf_counter()
            steps = simulation.run().step
            return simulation.u.copy(), {"steps": steps, "seconds": time.perf_counter() - began}

    exact, points = run(4, 1e-11)[0], []
    for order, tolerances in TOLERANCES.items():
        for tolerance in tolerances:
            run(order, tolerance, **{"grid.shape": [16, 16], "time.end": 30.0})  # a warm cache
            u, cost = run(order, tolerance)
            squares = MPI.COMM_WORLD.allreduce(np.square(u - exact).sum())
            error = float(np.sqrt(squares / np.prod(KEYS["grid.shape"])))
            points.append({"order": order, "tolerance": tolerance, "error": error, **cost})
    return points


if __name__ == "__main__":
    found = on_ranks("orders")
    save("orders", found)
    figure, (axes,) = drawing.panels(1, 1, 5.6, 4.2)
    for order in TOLERANCES:
        own = [point for point in found if point["order"] == order]
        axes.loglog(
            [p["seconds"] for p in own], [p["error"] for p in own], "o-", label=f"order {order}"
        )
    axes.set(xlabel="seconds", ylabel="RMS error of the field", title="192^2 to t = 200")
    axes.legend()
    drawing.save(DOCS / "figures" / "orders.png", drawing.png(figure, 90))
