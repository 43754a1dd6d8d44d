"""Refuses an energy that jumps. No step can cross a jump, so the solve would stall there."""

import functools

import numpy as np
from numpy.typing import NDArray

from qce_mpi.algebra.graph import Node, combine, evaluate_all, in_order
from qce_mpi.errors import InputError

_SAMPLES = 400
_HALVINGS = 260  # from 1e30 to the last bit of 1e-30
_SEAMS = ("where", "atan2")  # each changes its formula with the sign of its first argument
_JUMP = 1e-5  # of the change nearby, so that rounded coefficients pass


def check_continuous(root: Node, label: str, given: frozenset[str] = frozenset()) -> None:
    """It may jump with the `given` variables, which no step solves for."""
    if jump := _find_jump(root, given):
        raise InputError(
            f"{label} jumps by {jump}, and only a continuous energy can be dissipated. Make the "
            "branches meet there, or smooth the step with tanh."
        )


@functools.lru_cache(maxsize=32)
def _find_jump(root: Node, given: frozenset[str]) -> str | None:
    """By bisecting between random points, of many sizes, that lie on either side of a seam."""
    # Smooth terms would only hide a jump.
    pieces = combine((c, t) for c, t in root.terms if any(n.kind in _SEAMS for n in in_order([t])))
    names = sorted(pieces.variables)
    deciders = dict.fromkeys(n.arguments[0] for n in in_order([pieces]) if n.kind in _SEAMS)

    def at(node: Node, points: NDArray) -> NDArray:
        (values,) = evaluate_all([node], dict(zip(names, points, strict=True)))
        return np.broadcast_to(values, points.shape[1:])

    for decider in (decider for decider in deciders if decider.variables - given):
        first, second = _random_ends(len(names))
        signs = at(decider, first) > 0, at(decider, second) > 0
        first, second, side = (
            each[..., signs[0] != signs[1]] for each in (first, second, signs[0])
        )
        near, far = first, second
        for _ in range(_HALVINGS):
            middle = (near + far) / 2
            stays = (at(decider, middle) > 0) == side
            near, far = np.where(stays, middle, near), np.where(stays, far, middle)
        with np.errstate(all="ignore"):
            shares = (np.abs(end - near).max(axis=0) for end in (first, second))
            step = (
                0.05 * np.minimum(*shares) * (second - first) / np.abs(second - first).max(axis=0)
            )
            before, after = at(pieces, near), at(pieces, far)
            change = np.abs(at(pieces, near - step) - before) + np.abs(
                at(pieces, far + step) - after
            )
            jump = np.abs(after - before)
            jumps = jump > _JUMP * change + 1e-10 * np.abs(before)
        if jumps.sum() > 0.25 * np.isfinite(jump + change).sum():
            index = min(np.flatnonzero(jumps), key=lambda i: np.abs(np.log(jump[i])))
            own = [(name, near[row, index]) for row, name in enumerate(names)]
            place = ", ".join(f"{name} = {round(value, 40):.4g}" for name, value in own)
            return f"{jump[index]:.3g} at {place}"
    return None


def _random_ends(variables: int) -> NDArray:
    """Shaped (end, variable, sample). Half of the samples are positive, as logarithms need."""
    chance, shape = np.random.default_rng(0), (2, variables, _SAMPLES)
    decades = chance.choice([0.0, 0.0, 1.0, 1.0, 3.0, 3.0, 30.0], _SAMPLES)
    signs = np.where(np.arange(_SAMPLES) % 2, chance.choice([-1.0, 1.0], shape), 1.0)
    ends: NDArray = signs * chance.random(shape) * 10 ** (decades * chance.uniform(-1, 1, shape))
    return ends
