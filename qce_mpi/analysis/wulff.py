"""This module gives the equilibrium shape for a surface energy Gamma = 1 + alpha cos(folds * a).

In the complex plane, the point of the shape whose normal has the angle a is (Gamma + i Gamma')
exp(i a). Where the stiffness Gamma + Gamma'' is negative, this curve has ears, which the Wulff
shape cuts off at corners.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from qce_mpi.spectral.grid import Array


@dataclass(frozen=True)
class Crystal:
    folds: int
    alpha: float

    def gamma(self, angle: Any) -> Any:
        return 1 + self.alpha * np.cos(self.folds * angle)

    def _gamma_derivative(self, angle: Any) -> Any:
        return -self.alpha * self.folds * np.sin(self.folds * angle)

    def stiffness(self, angle: Any) -> Any:
        """Return Gamma + Gamma'', which is the shape's radius of curvature where it is positive."""
        return 1 - (self.folds**2 - 1) * self.alpha * np.cos(self.folds * angle)

    def with_ears(self, normal: Array) -> Array:
        """Return the point of the curve for each normal angle, in an array shaped (angle, 2)."""
        point = (self.gamma(normal) + 1j * self._gamma_derivative(normal)) * np.exp(1j * normal)
        return np.column_stack([point.real, point.imag])

    def radius(self, direction: Array) -> Array:
        """Return the Wulff shape's radius: the distance to the nearest tangent in a direction."""
        offsets = np.linspace(-1.5, 1.5, 3001)
        return (self.gamma(direction[:, None] + offsets) / np.cos(offsets)).min(axis=1)

    @property
    def corners(self) -> Array:
        """Return the directions of highest energy, where corners form past the critical alpha."""
        return (np.arange(self.folds) + 0.5 * (self.alpha < 0)) * 2 * np.pi / self.folds

    @property
    def missing_half_width(self) -> float:
        """Return the angle about a corner in which no normals occur, or zero without corners."""
        corner = self.corners[0]
        if self.stiffness(corner) >= 0:
            return 0.0
        low, high = 0.0, math.pi / self.folds
        for _ in range(60):  # Bisection finds where the curve crosses the corner's axis.
            half = (low + high) / 2
            across = self.gamma(corner + half) * math.sin(half)
            across += self._gamma_derivative(corner + half) * math.cos(half)
            low, high = (half, high) if across < 0 else (low, half)
        return low
