"""This module finds the linear stability of any model, from the eigenvalues of each mode."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from qce_mpi.errors import InputError
from qce_mpi.job.terms import build_system
from qce_mpi.model.model import Model
from qce_mpi.model.scales import find_scales
from qce_mpi.model.spinodal import spinodal_intervals
from qce_mpi.report.drawing import COLOURS, panels
from qce_mpi.spectral.grid import Array, Grid
from qce_mpi.studies.output import finish_study


def coupled_dispersion(
    model: Model,
    grid: Grid,
    means: dict[str, float],
    direction: Sequence[float] | None,
    out: str | Path | None,
) -> dict[str, Any]:
    from scipy.optimize import brentq, minimize_scalar  # SciPy is slow to import.

    system, nyquist = build_system(model, grid), math.pi / grid.spacing[0]

    def growth_rates(waves: Array) -> Array:
        return system.linearise(list(means.values()), waves).growth_rates()

    unit = np.array(direction or np.eye(grid.ndim)[0], float)
    if unit.shape != (grid.ndim,) or not 0 < np.linalg.norm(unit) < math.inf:
        raise InputError(f"The direction needs {grid.ndim} numbers that are not all zero.")
    unit /= np.linalg.norm(unit)

    def leading(k: float) -> float:
        return float(growth_rates(np.outer(unit, k))[0, 0])

    scan = nyquist * np.geomspace(1e-4, 1e2, 1201)
    rates = growth_rates(np.outer(unit, scan))
    growing = np.flatnonzero(rates[:, 0] > 1e-13 * np.abs(rates).max(axis=1))

    def edge(outside: int, inside: int) -> float:
        if rates[outside, 0] < 0:
            return float(brentq(leading, scan[outside], scan[inside]))
        return float(scan[inside])

    band = fastest = None
    if growing.size:
        first, last, best = growing[0], growing[-1], int(np.argmax(rates[:, 0]))
        band = (
            edge(first - 1, first) if first else 0.0,
            edge(last + 1, last) if last + 1 < scan.size else math.inf,
        )
        around = scan[np.clip([best - 1, best + 1], 0, scan.size - 1)]
        peak = minimize_scalar(
            lambda k: -leading(k), bounds=around, options={"xatol": 1e-9 * around[0]}
        )
        fastest = 0.0 if leading(0.0) >= (1 - 1e-12) * -peak.fun else float(peak.x)
    k = np.linspace(0, 1.4 * band[1] if band and math.isfinite(band[1]) else nyquist / 2, 281)
    rates = growth_rates(np.outer(unit, k))
    numbers: dict[str, Any] = {
        "mean": means,
        "direction": unit,
        "unstable_band": band,
        "fastest_wavenumber": fastest,
        "fastest_wavelength": 2 * math.pi / fastest if fastest else None,
        "fastest_rate": None if fastest is None else leading(fastest),
        "k": k,
        "rate": rates[:, 0],
        "rates": rates.T,
    }
    if len(means) == 1:
        (mean,) = means.values()
        alone = model.along(0, [mean])
        reach = 1e3 * (abs(mean) + find_scales(alone, mean, 1.0).field)
        numbers |= {"mean": mean, "spinodal": spinodal_intervals(alone.potential, mean, reach)}
    return finish_study(numbers, out, "dispersion", lambda data: _figure(data, growth_rates))


def _figure(data: dict[str, Any], growth_rates: Callable[[Array], Array]) -> Figure:
    direction = data["direction"]
    figure, (whole, near, *planes) = panels(1, 2 + (len(direction) > 1), 4.6, 3.9)
    for axes, title in ((whole, "Growth rates: each mode's eigenvalues"), (near, "The fastest")):
        for rates in data["rates"] if axes is whole else data["rates"][:1]:
            axes.plot(data["k"], rates)
        axes.axhline(0, color="k", lw=0.5)
        axes.set(xlabel=f"k along ({', '.join(f'{n:.3g}' for n in direction)})", title=title)
    if peak := data["fastest_rate"]:
        near.set_ylim(-2 * peak, 1.5 * peak)
    for axes in planes:
        side = np.linspace(-data["k"][-1], data["k"][-1], 120)
        waves = np.zeros((len(direction), side.size**2))
        waves[:2] = np.reshape(np.meshgrid(side, side), (2, -1))
        rate = growth_rates(waves)[:, 0].reshape(side.size, -1)
        reach = max(rate.max(), 0) or np.abs(rate).max() or 1.0
        levels = np.linspace(-reach, reach, 21)
        filled = axes.contourf(side, side, rate, levels, cmap=COLOURS, extend="both")
        figure.colorbar(filled, ax=axes, shrink=0.8, ticks=levels[::5], format="%.3g")
        axes.set(xlabel="$k_x$", ylabel="$k_y$", title="The fastest, in the plane", aspect="equal")
    return figure
