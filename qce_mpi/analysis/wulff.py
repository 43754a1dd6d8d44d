"""Equilibrium shapes for the surface energy 1 + alpha cos(folds * angle)."""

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

    def _gamma_slope(self, angle: Any) -> Any:
        return -self.alpha * self.folds * np.sin(self.folds * angle)

    def stiffness(self, angle: Any) -> Any:
        """Gamma + Gamma'', which is the shape's radius of curvature where it is positive."""
        return 1 - (self.folds**2 - 1) * self.alpha * np.cos(self.folds * angle)

    def with_ears(self, normal: Array) -> Array:
        """The point with each normal angle, shaped (angle, 2)."""
        point = (self.gamma(normal) + 1j * self._gamma_slope(normal)) * np.exp(1j * normal)
        return np.column_stack([point.real, point.imag])

    def radius(self, direction: Array) -> Array:
        """Of the Wulff shape: the nearest of all tangents, along each direction."""
        offsets = np.linspace(-1.5, 1.5, 3001)
        distance: Array = (self.gamma(direction[:, None] + offsets) / np.cos(offsets)).min(axis=1)
        return distance

    @property
    def corners(self) -> Array:
        """The directions of highest energy, where corners form past the critical strength."""
        return (np.arange(self.folds) + 0.5 * (self.alpha < 0)) * 2 * np.pi / self.folds

    @property
    def missing_half_width(self) -> float:
        """Normals this near to a corner's direction do not occur. Zero without corners."""
        corner = self.corners[0]
        if self.stiffness(corner) >= 0:
            return 0.0
        low, high = 0.0, math.pi / self.folds
        for _ in range(60):  # to where the curve crosses the corner's axis, closing the ear
            half = (low + high) / 2
            across = self.gamma(corner + half) * math.sin(half)
            across += self._gamma_slope(corner + half) * math.cos(half)
            low, high = (half, high) if across < 0 else (low, half)
        return low
