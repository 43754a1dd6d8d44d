"""Plain NumPy versions of the mathematics, which share no code with the package."""

import numpy as np


class Box:
    """Periodic spectral derivatives on a whole field."""

    def __init__(self, shape, length):
        self.shape, self.length = tuple(shape), np.broadcast_to(length, len(shape))
        self.cell = np.prod(self.length / self.shape)
        axes = list(zip(self.shape, self.length, strict=True))
        self.x = np.meshgrid(*(np.arange(n) * size / n for n, size in axes), indexing="ij")
        self.k = np.meshgrid(
            *(2 * np.pi * np.fft.fftfreq(n, size / n) for n, size in axes), indexing="ij"
        )
        self.k2 = sum(k**2 for k in self.k)
        self.kd = [
            np.where(np.isclose(abs(k), np.pi * n / size), 0, k)
            for k, (n, size) in zip(self.k, axes, strict=True)
        ]
        self.missed = self.k2 - sum(k**2 for k in self.kd)

    def apply(self, symbol, u):
        return np.fft.ifftn(symbol * np.fft.fftn(u)).real

    def grad(self, u):
        return [self.apply(1j * k, u) for k in self.kd]

    def div(self, vector):
        return sum(self.apply(1j * k, part) for k, part in zip(self.kd, vector, strict=True))

    def nyquist(self, u):
        """What stands in for the slope of the modes that `grad` misses."""
        return self.apply(np.sqrt(np.maximum(self.missed, 0)) * (self.missed > 1e-9 * self.k2), u)

    def lap(self, u):
        return self.apply(-self.k2, u)


def paper_step(box, u, dt, epsilon=1.0, beta=0.0, mobility=1.0):
    """The paper's isotropic scheme, with q = (u^2 - 1)/2 as an unknown, by Mann iteration."""
    linear = -0.5 * dt * mobility * (box.k2**2 + beta * box.k2**3)
    q, new = (u**2 - 1) / 2, u
    for _ in range(2000):
        middle = (u + new) / 2
        q_new = q + middle * (new - u)
        force = middle * (q + q_new) / epsilon**2
        mapped = box.apply((1 + linear) / (1 - linear), u)
        mapped += box.apply(-dt * mobility * box.k2 / (1 - linear), force)
        change, new = np.abs(mapped - new).max(), 0.3 * new + 0.7 * mapped
        if change < 1e-14:
            return new
    raise AssertionError("the reference did not converge")


POTENTIALS = {
    "double-well": lambda u: (u**2 - 1) ** 2 / 4,
    "sextic": lambda u: -(u**2) / 2 + u**4 / 8 + u**6 / 12,
    "flory-huggins": lambda u: (1 + u) * np.log(1 + u) + (1 - u) * np.log(1 - u) - 1.5 * u**2,
}


def energy(
    box,
    u,
    epsilon=1.0,
    beta=0.0,
    potential="double-well",
    anisotropy="none",
    anisotropy_form="paper",
    alpha=0,
    delta=1,
):
    slopes = box.grad(u)
    g, w = sum(slope**2 for slope in slopes), POTENTIALS[potential](u) / epsilon**2
    fading = g**2 + delta**4 + (anisotropy_form == "interface") * (g - 2 * w) ** 2
    angle = np.arctan2(slopes[-1], slopes[0])
    gamma = {
        "none": 1,
        "twofold": 1 + alpha * (2 * slopes[0] ** 2 - g) / np.sqrt(fading),
        "fourfold": 1 + alpha * (4 * sum(s**4 for s in slopes) - 3 * g**2) / fading,
        "sixfold": 1 + alpha * np.cos(6 * angle) * g**3 / fading**1.5,
    }[anisotropy]
    rest = w + beta * box.lap(u) ** 2 / 2
    density = gamma**2 * g / 2 + rest if anisotropy_form == "gradient" else gamma * (g / 2 + rest)
    return box.cell * np.sum(density + u * box.apply(box.missed, u) / 2)


def mirrored(u, walled_axes):
    for axis in walled_axes:
        u = np.concatenate([u, np.flip(u, axis)], axis)
    return u


def stiffness_tensor(c11, c12, c44, ndim):
    eye = np.eye(ndim)
    pairs = np.einsum("ik,jl->ijkl", eye, eye) + np.einsum("il,jk->ijkl", eye, eye)
    cubic = (c11 - c12 - 2 * c44) * np.einsum("ij,ik,il->ijkl", eye, eye, eye)
    return c12 * np.einsum("ij,kl->ijkl", eye, eye) + c44 * pairs + cubic


def elastic_kernel(k, c11=250, c12=150, c44=100):
    """Khachaturyan's B(n), by the acoustic tensor."""
    n, tensor = np.divide(k, np.linalg.norm(k)), stiffness_tensor(c11, c12, c44, len(k))
    stress = np.einsum("ijkk->ij", tensor)
    acoustic = np.einsum("ijkl,j,l->ik", tensor, n, n)
    return np.trace(stress) - stress @ n @ np.linalg.solve(acoustic, stress @ n)
