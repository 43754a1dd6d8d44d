"""This module defines the long-range terms of the energy, including coherent elasticity.

Each is (V/2) sum over k != 0 of B(k) |g_k|^2, where V is the volume, B is a kernel and g is an
expression in the fields.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qce_mpi.algebra.graph import Node, evaluate
from qce_mpi.model.fields import GIVEN
from qce_mpi.spectral.grid import Array

WAVE_NAMES = ("kx", "ky", "kz")
_DIRECTIONS = 2000

Kernel = Callable[[Sequence[Array]], Array]  # It gives B(k) for the wave vectors' components.


@dataclass(frozen=True)
class TypedKernel:
    formula: Node

    def __call__(self, waves: Sequence[Array]) -> Array:
        k = np.sqrt(sum(np.square(part) for part in waves))
        parts = dict(zip(WAVE_NAMES, waves, strict=False))
        return np.broadcast_to(evaluate(self.formula, k=k, **parts), np.shape(k))


@dataclass(frozen=True)
class Moduli:
    """These are the elastic moduli of a cubic crystal that is aligned with the grid.

    The crystal swells equally along each of the grid's axes.
    """

    c11: float
    c12: float
    c44: float

    @property
    def are_stable(self) -> bool:
        return self.c44 > 0 and self.c11 > self.c12 and self.c11 + 2 * self.c12 > 0

    def __call__(self, waves: Sequence[Array]) -> Array:
        """Return B(k) = -trace(stress), since the energy is minus half of stress times misfit."""
        axes = range(len(waves))
        return -np.sum([self.stress(waves, axis, axis) for axis in axes], axis=0)

    def stress(self, waves: Sequence[Array], row: int, column: int) -> Array:
        """Return one component of the equilibrium stress of a wave of unit misfit.

        It is NaN at k = 0.
        """
        pressure = self.c11 + (len(waves) - 1) * self.c12  # The unrelaxed misfit exerts this.
        with np.errstate(all="ignore"):
            n = np.array(np.broadcast_arrays(*waves)) / np.sqrt(sum(np.square(k) for k in waves))
            # The acoustic tensor over c44 is this diagonal, plus `mixed` times n n.
            diagonal = 1 + ((self.c11 - self.c12) / self.c44 - 2) * n**2
            mixed = self.c12 / self.c44 + 1
            cofactors = np.array(
                [np.delete(diagonal, a, axis=0).prod(axis=0) for a in range(len(n))]
            )
            determinant = diagonal.prod(axis=0) + mixed * (n**2 * cofactors).sum(axis=0)
            displacement = pressure / self.c44 * n * cofactors / determinant
        if row != column:
            return np.asarray(
                self.c44 * (n[row] * displacement[column] + n[column] * displacement[row])
            )
        stretch = (self.c11 - self.c12) * n[row] * displacement[row]
        return np.asarray(stretch + self.c12 * (n * displacement).sum(axis=0) - pressure)


@dataclass(frozen=True)
class LongRange:
    of: Node
    kernel: Kernel
    label: str  # This names the term's keys in the job.
    ndim: int

    @property
    def is_elastic(self) -> bool:
        return isinstance(self.kernel, Moduli)

    @property
    def is_linear(self) -> bool:
        """Return whether g is linear. The term is then part of L(k), and costs no transform."""
        is_sum = all(term.kind == "variable" for _, term in self.of.terms)
        return is_sum and self.of.variables.isdisjoint(GIVEN)

    def even(self, waves: Sequence[Array]) -> Array:
        """Return the even part of the kernel, which is all that acts on a real field."""
        return (self.kernel(waves) + self.kernel([-part for part in waves])) / 2

    def _sample_waves(self, size: float) -> Array:
        """Return wave vectors of this length along the axes, along the diagonals and at random."""
        corners = np.indices([3] * self.ndim).reshape(self.ndim, -1) - 1.0
        scattered = np.random.default_rng(0).normal(size=(self.ndim, _DIRECTIONS))
        waves = np.concatenate([corners[:, corners.any(axis=0)], scattered], axis=1)
        return np.asarray(size * waves / np.linalg.norm(waves, axis=0))

    @cached_property
    def local_part(self) -> float:
        """Return the minimum of a kernel that depends on direction alone, and zero for any other.

        This part of the kernel acts as a potential does.
        """
        long, short = (self.even(list(self._sample_waves(size))) for size in (1e-12, 1e12))
        is_local = np.isfinite(long).all() and np.allclose(long, short, rtol=1e-6, atol=0)
        return float(long.min()) if is_local else 0.0

    def largest(self, size: float) -> float:
        """Return the largest finite magnitude of the kernel at the wavenumber `size`."""
        magnitudes = np.abs(self.even(list(self._sample_waves(size))))
        return float(magnitudes[magnitudes < math.inf].max(initial=0.0))

    def is_mirrored_along(self, axis: int, size: float) -> bool:
        waves = self._sample_waves(size)
        flipped = waves * np.where(np.arange(self.ndim) == axis, -1, 1)[:, None]
        first, second = self.even(list(waves)), self.even(list(flipped))
        return np.allclose(
            first, second, rtol=1e-9, atol=1e-12 * self.largest(size), equal_nan=True
        )
