"""The linear stability of several fields, or of one that is not conserved."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from qce_mpi.model.linear import Linearised
from qce_mpi.model.model import Model
from qce_mpi.report.drawing import panels
from qce_mpi.spectral.grid import Grid
from qce_mpi.studies.output import as_data, save_study


def coupled_dispersion(
    model: Model, grid: Grid, means: dict[str, float], out: str | Path | None
) -> dict[str, Any]:
    """For waves along x."""
    from scipy.optimize import brentq, minimize_scalar  # slow to import

    linear, nyquist = Linearised(model, list(means.values())), math.pi / grid.spacing[0]

    def leading(k: float) -> float:
        return float(linear.rates(np.array([k]))[0, 0])

    scan = nyquist * np.geomspace(1e-4, 1e2, 1201)
    rates = linear.rates(scan)
    growing = np.flatnonzero(rates[:, 0] > 1e-13 * np.abs(rates).max(axis=1))
    band = fastest = None
    if growing.size:

        def edge(outside: int, inside: int) -> float:
            is_bracket = rates[outside, 0] < 0
            return (
                float(brentq(leading, scan[outside], scan[inside])) if is_bracket else scan[inside]
            )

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
    rates = linear.rates(k)
    numbers = {
        "mean": means,
        "unstable_band": band,
        "fastest_wavenumber": fastest,
        "fastest_wavelength": 2 * math.pi / fastest if fastest else None,
        "fastest_rate": None if fastest is None else leading(fastest),
        "k": k,
        "rate": rates[:, 0],
        "rates": rates.T,
    }
    data: dict[str, Any] = as_data(numbers)
    if out is not None:
        save_study(out, "dispersion", _figure(data), data)
    return data


def _figure(data: dict[str, Any]) -> Figure:
    figure, (whole, near) = panels(1, 2, 5.0, 3.9)
    for axes, title in ((whole, "Growth rates: each mode's eigenvalues"), (near, "The fastest")):
        for rates in data["rates"] if axes is whole else data["rates"][:1]:
            axes.plot(data["k"], rates)
        axes.axhline(0, color="k", lw=0.5)
        axes.set(xlabel="k along x", title=title)
    if peak := data["fastest_rate"]:
        near.set_ylim(-2 * peak, 1.5 * peak)
    return figure
