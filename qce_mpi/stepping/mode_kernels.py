"""The passes over a spectrum. This file's text is what gets compiled.

A spectrum is seen as n0 x n1 x n2 real numbers, since every factor here is real. The factors are
sums or products of one table per axis, so none is stored mode by mode. A table has four rows:
k^2, that axis's part of L(k), the wavenumber of a first derivative, and the Parseval weight.
Differences and residuals are kept in single precision, in units of the field's scale: they only
steer the iteration, and do not move its fixed point.
"""

import math

from qce_mpi.kernels.language import Doubles, Singles, accumulate

BLOCK = 1024  # numbers mixed at once, which stay in the L1 cache

Row = tuple[float, float, float, float]


def _row(x: Doubles, y: Doubles, law: Doubles, n0: int, n1: int, i: int, j: int) -> Row:
    """The first two axes' parts of k^2, of L and of the factor of kz in L, and their weight."""
    kx, ky = x[2 * n0 + i], y[2 * n1 + j]
    linear = x[n0 + i] + y[n1 + j] + law[1] * kx * ky
    return x[i] + y[j], linear, law[2] * kx + law[3] * ky, x[3 * n0 + i] * y[3 * n1 + j]


def _mode(row: Row, z: Doubles, quartic: float, n2: int, m: int) -> tuple[float, float, float]:
    """k^2, L(k) and the weight."""
    k2 = row[0] + z[m]
    linear = row[1] + z[n2 + m] + row[2] * z[2 * n2 + m] + quartic * k2 * k2
    return k2, linear, row[3] * z[3 * n2 + m]


def potential(
    x: Doubles, y: Doubles, z: Doubles, law: Doubles, n0: int, n1: int, n2: int,
    new: Doubles, old: Doubles, force: Doubles, mu: Doubles,
) -> None:  # fmt: skip
    quartic = law[0]
    for i in range(n0):
        for j in range(n1):
            row, first = _row(x, y, law, n0, n1, i, j), (i * n1 + j) * n2
            for m in range(n2):
                p = first + m
                mu[p] = 0.5 * _mode(row, z, quartic, n2, m)[1] * (new[p] + old[p]) + force[p]


def residual(
    x: Doubles, y: Doubles, z: Doubles, law: Doubles, n0: int, n1: int, n2: int,
    new: Doubles, old: Doubles, force: Doubles, flux: Doubles, flux_weight: float,
    dt: float, mobility: float, shifts: Doubles, unit: float, scratch: Doubles,
    exact: Doubles, history: Singles, slot: int, slots: int, sums: Doubles,
) -> None:  # fmt: skip
    """T(new) - new, into `exact` if there are no `slots` of history and else into `slot`.

    Sums its square, the terms of the energy identity, and its products with the history.
    """
    quartic, size, rate = law[0], n0 * n1 * n2, 0.5 * dt * shifts[3]
    shift0, shift1, shift2, scale = shifts[0], shifts[1], shifts[2], 1.0 / unit
    for i in range(n0):
        for j in range(n1):
            row, first = _row(x, y, law, n0, n1, i, j), (i * n1 + j) * n2
            square = quadratic = dissipation = imbalance = 0.0
            for m in range(n2):
                p = first + m
                k2, linear, weight = _mode(row, z, quartic, n2, m)
                value, before = new[p], old[p]
                mu = 0.5 * linear * (value + before) + force[p]
                outflow = dt * (mobility * k2 * mu + flux_weight * flux[p])
                defect = (value - before) + outflow
                diagonal = 1.0 + rate * k2 * max(linear + shift0 + k2 * (shift1 + k2 * shift2), 0.0)
                change = -defect / diagonal
                square = accumulate(square, weight * change * change)
                quadratic = accumulate(quadratic, weight * linear * value * value)
                dissipation = accumulate(dissipation, weight * mu * outflow)
                imbalance = accumulate(imbalance, weight * mu * defect)
                scratch[m] = change
            if slots:
                for m in range(n2):
                    history[slot * size + first + m] = scale * scratch[m]
                for m in range(n2):
                    scratch[m] = row[3] * z[3 * n2 + m] * history[slot * size + first + m]
            else:
                for m in range(n2):
                    exact[first + m] = scratch[m]
            sums[0] += square
            sums[1] += 0.5 * quadratic
            sums[2] += dissipation
            sums[3] += imbalance
            for other in range(slots):
                product, start = 0.0, other * size + first
                for m in range(n2):
                    product = accumulate(product, scratch[m] * history[start + m])
                sums[4 + other] += product


def mixture(
    gram: Doubles, products: Doubles, depth: int, count: int, system: Doubles, weights: Doubles
) -> None:
    """The weights of the advances that make the residuals cancel best, after `count` updates.

    `gram` holds the products of the residuals by slot, and takes in the newest one's.
    """
    ring = depth + 1
    n, width = min(count + 1, ring), ring + 1
    oldest = count + 1 - n
    for a in range(n):
        gram[(count % ring) * ring + a] = gram[a * ring + count % ring] = products[a]
    for a in range(n):
        for b in range(n):
            system[a * width + b] = gram[((oldest + a) % ring) * ring + (oldest + b) % ring]
        # The ridge is the precision of the stored residuals.
        system[a * width + a] = system[a * width + a] * (1.0 + 1e-7) + 1e-300
        system[a * width + n] = 1.0
    for a in range(n):  # positive definite, so elimination needs no pivoting
        for b in range(n):
            if b != a:
                factor = system[b * width + a] / system[a * width + a]
                for c in range(a, n + 1):
                    system[b * width + c] -= factor * system[a * width + c]
    total = share = 0.0
    for a in range(n):
        total += system[a * width + n] / system[a * width + a]
    for a in range(n - 1):
        share += system[a * width + n] / system[a * width + a]
        # Rounded, so that the last bits of the global sums do not steer.
        weights[(oldest + a) % depth] = math.floor(share / total * 65536.0 + 0.5) / 65536.0


def mix(
    size: int, new: Doubles, residuals: Singles, slot: int, advances: Singles, advance: int,
    following: int, weights: Doubles, used: int, unit: float, scratch: Doubles,
) -> None:  # fmt: skip
    """One Anderson update: new += the residual - sum of weights[a] * advances[a].

    An advance is the difference between successive values of T. Each holds the last correction
    until the next residual completes it, and `advance` is the one now due, if not negative.
    """
    for index in range((size + BLOCK - 1) // BLOCK):
        first = index * BLOCK
        count, latest = min(BLOCK, size - first), slot * size + first
        if advance >= 0:
            for m in range(count):
                advances[advance * size + first + m] += residuals[latest + m]
        for m in range(count):
            scratch[m] = 0.0
        for a in range(used):
            weight, start = weights[a], a * size + first
            for m in range(count):
                scratch[m] -= weight * advances[start + m]
        for m in range(count):
            new[first + m] += unit * (scratch[m] + residuals[latest + m])
            advances[following * size + first + m] = scratch[m]


def extrapolate(
    size: int, new: Doubles, old: Doubles, last: Singles, before: Singles, a: float, b: float
) -> None:
    for p in range(size):
        new[p] = old[p] + (a * last[p] + b * before[p])


def measure(
    x: Doubles, y: Doubles, z: Doubles, law: Doubles, n0: int, n1: int, n2: int,
    new: Doubles, old: Doubles, last: Singles, before: Singles, a: float, b: float, sums: Doubles,
) -> None:  # fmt: skip
    """Sum the squared distance from the extrapolation, and the variance of the new field."""
    for i in range(n0):
        for j in range(n1):
            row, first = _row(x, y, law, n0, n1, i, j), (i * n1 + j) * n2
            distance = variance = 0.0
            for m in range(n2):
                p = first + m
                k2, _, weight = _mode(row, z, 0.0, n2, m)
                miss = (new[p] - old[p]) - (a * last[p] + b * before[p])
                distance = accumulate(distance, weight * miss * miss)
                variance = accumulate(variance, weight * new[p] * new[p] if k2 > 0.0 else 0.0)
            sums[0] += distance
            sums[1] += variance


def difference(size: int, new: Doubles, old: Doubles, result: Singles, unit: float) -> None:
    scale = 1.0 / unit
    for p in range(size):
        result[p] = (new[p] - old[p]) * scale


def move(size: int, new: Doubles, step: Doubles, factor: float) -> None:
    for p in range(size):
        new[p] += factor * step[p]


def retreat(size: int, new: Doubles, first: Singles, second: Singles, factor: float) -> None:
    for p in range(size):
        new[p] -= factor * (1.0 * first[p] + second[p])
