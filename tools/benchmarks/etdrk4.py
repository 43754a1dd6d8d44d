"""A stabilised ETDRK4 (Cox and Matthews) for the double well, on the package's own transforms."""

import time
from typing import Any

import numpy as np

from benchmarks.harness import noise
from qce_mpi.parallel.team import Team
from qce_mpi.spectral.fused import FusedTransform
from qce_mpi.spectral.grid import Grid
from qce_mpi.spectral.layout import Layout
from qce_mpi.spectral.symmetry import Symmetriser

SHIFT = 2.0  # the curvature of the wells, moved into the linear part
EARLY_DT, EARLY_END = 0.5, 100.0  # the separation itself needs short steps


def coefficients(k2: np.ndarray, dt: float) -> list[np.ndarray]:
    """By means over a circle, which avoid cancellation. They include the outer Laplacian."""
    linear, sums = -dt * k2 * (k2 + SHIFT), np.zeros((4, *k2.shape))
    for angle in (np.arange(16) + 0.5) * np.pi / 16:
        z = linear + np.exp(1j * angle)
        e = np.exp(z)
        sums[0] += ((np.exp(z / 2) - 1) / z).real
        sums[1] += ((-4 - z + e * (4 - 3 * z + z * z)) / z**3).real
        sums[2] += (2 * (2 + z + e * (z - 2)) / z**3).real
        sums[3] += ((-4 - 3 * z - z * z + e * (4 - z)) / z**3).real
    return [np.exp(linear), np.exp(linear / 2), *(-dt * k2 * sums / 16)]


def cube(rows: slice, values: np.ndarray) -> None:
    values *= values * values - (1 + SHIFT)


def measure(shape: list[int], dt: float, times: list[float]) -> dict[str, Any]:
    team = Team()
    layout = Layout(Grid(tuple(shape), tuple(map(float, shape)), (True,) * len(shape)), team)
    transform, symmetrise, k2 = (
        FusedTransform(layout),
        Symmetriser(layout),
        layout.squared_wavenumbers(),
    )
    v, u, lap = layout.new_spectrum(), noise(shape)[layout.block].copy(), np.zeros(layout.shape)
    transform.forward(u, v)

    def force(spectrum: np.ndarray) -> np.ndarray:
        return transform.sweep(spectrum, ("u",), cube).copy()

    now, seconds, energies = 0.0, 0.0, []
    for target in times:
        h = EARLY_DT if target <= EARLY_END else dt
        whole, half, q, f1, f2, f3 = coefficients(k2, h)
        began = time.perf_counter()
        for _ in range(round((target - now) / h)):
            at_v, decayed = force(v), half * v
            a = decayed + q * at_v
            at_a = force(a)
            at_b = force(decayed + q * at_a)
            at_c = force(half * a + q * (2 * at_b - at_v))
            v = whole * v + f1 * at_v + f2 * (at_a + at_b) + f3 * at_c
            symmetrise(v)
        now, seconds = target, seconds + time.perf_counter() - began
        transform.backward(v, u)
        transform.backward(v, lap, "lap")
        energies.append(float(team.sum(np.sum((u**2 - 1) ** 2 / 4 - u * lap / 2))))
    return {"seconds": seconds, "energies": energies, "reached": now, "transforms": transform.count}
