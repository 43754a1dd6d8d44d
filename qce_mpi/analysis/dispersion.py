"""This module gives the growth rate of a small perturbation of a homogeneous state.

With the mobility M, the potential's curvature W'', and the coefficients kappa and beta of the
squared gradient and the squared Laplacian, a wave of wavenumber k grows at

    rate = -M k^2 (W'' + kappa k^2 + beta k^4).

AMPLIFICATIONS maps z = rate * dt to the factor of one step, exactly and for three time schemes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from qce_mpi.model.homogeneous import HomogeneousState
from qce_mpi.spectral.grid import Array

AMPLIFICATIONS: dict[str, Callable[[Array], Array]] = {
    "exact": np.exp,
    "explicit Euler": lambda z: 1 + z,
    "implicit Euler": lambda z: 1 / (1 - z),
    "midpoint": lambda z: (1 + z / 2) / (1 - z / 2),
}


@dataclass(frozen=True)
class Dispersion:
    """This is the dispersion relation of waves in the x-y plane, at an angle to the x axis."""

    homogeneous: HomogeneousState
    cross: float = 0.0  # the coefficient of ux*uy
    alpha: float = 0.0
    folds: int = 0
    form: str = "paper"

    def _stiffness(self, angle: Any) -> Any:
        along_x, along_y = (*self.homogeneous.gradient, *self.homogeneous.gradient)[:2]
        cos, sin = np.cos(angle), np.sin(angle)
        return along_x * cos**2 + along_y * sin**2 + 2 * self.cross * cos * sin

    def rate(self, k: Any, angle: Any = 0.0, steep: bool = False) -> Array:
        """Return the growth rate at the wavenumber k.

        A wave whose gradient is well below delta does not feel Gamma, but a `steep` one does.
        """
        homogeneous = self.homogeneous
        k2 = np.square(k)
        gamma = 1 + (self.alpha if steep else 0.0) * np.cos(self.folds * np.asarray(angle))
        on_gradient, on_all = (gamma**2, 1.0) if self.form == "gradient" else (1.0, gamma)
        restoring = (
            homogeneous.curvature
            + on_gradient * self._stiffness(angle) * k2
            + homogeneous.quartic * k2**2
        )
        return -homogeneous.mobility * on_all * k2 * restoring

    def unstable_band(self) -> tuple[float, float] | None:
        """Return the range of wavenumbers that grow along x, if any do."""
        state = self.homogeneous
        edges = _positive_roots(state.quartic, self._stiffness(0.0), state.curvature)
        if state.curvature < 0:
            return 0.0, (*edges, math.inf)[0]
        return (edges[0], edges[1]) if len(edges) == 2 else None

    def fastest_mode(self) -> float | None:
        """Return the wavenumber that grows fastest along x, if any grows."""
        state = self.homogeneous
        turning = _positive_roots(3 * state.quartic, 2 * self._stiffness(0.0), state.curvature)
        growing = [k for k in turning if self.rate(k) > 0]
        return max(growing, key=lambda k: float(self.rate(k)), default=None)


def _positive_roots(*coefficients: float) -> list[float]:
    """Return the positive k, in rising order, at which this polynomial in k^2 vanishes."""
    return sorted(math.sqrt(s.real) for s in np.roots(coefficients) if s.imag == 0 and s.real > 0)
