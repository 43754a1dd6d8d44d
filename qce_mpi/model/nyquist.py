"""This module gives the Nyquist modes their gradient energy.

Their first derivatives vanish at every grid point, so a density that is evaluated at the points
would give a checkerboard no gradient energy at all. The density therefore gains this term
for each periodic axis a with an even number of points:

    1/2 sum over fields i, j of K_ij (N_a u_i) (N_a u_j)

N_a multiplies that axis's Nyquist modes by their wavenumber, and removes all others. K is the
density's second derivative with respect to du_i/dx_a and du_j/dx_a. It is taken at zero gradient,
with the local fields, coordinates and time. A constant K acts in Fourier space. Any other K makes
N u an operand.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from qce_mpi.algebra.gradient import derivative
from qce_mpi.algebra.graph import ZERO, Node, combine, in_order, substitute, variable
from qce_mpi.algebra.stages import KINKS
from qce_mpi.model.homogeneous import with_orientation_held
from qce_mpi.model.model import Model
from qce_mpi.spectral.operand import FIRST_DERIVATIVES, NYQUIST_PARTS, Derivative

Coefficients = dict[tuple[int, int], Node]  # This holds the nonzero entries of K's upper triangle.


class NyquistEnergy(NamedTuple):
    constants: dict[tuple[int, int], float]  # These K act in Fourier space, by field and axis.
    density: Node  # The rest of the energy is evaluated at the points.


def nyquist_energy(
    model: Model, density: Node, axes: Sequence[int], stiffnesses: Sequence[Sequence[float]]
) -> NyquistEnergy:
    """Return the Nyquist energy of the pointwise `density`, on the `axes` that have such a mode.

    `stiffnesses` are the gradient coefficients of the terms in Fourier space, by field and axis.
    """
    constants = {}
    varying: dict[Derivative, Coefficients] = defaultdict(dict)
    for axis in axes:
        entries = _coefficients(model, density, axis, [by_axis[axis] for by_axis in stiffnesses])
        coupled = {field for pair in entries if pair[0] != pair[1] for field in pair}
        for (row, column), entry in entries.items():
            if entry.is_constant and row not in coupled:
                constants[row, axis] = entry.offset
            else:
                varying[NYQUIST_PARTS[axis]][row, column] = entry

    matrices = list(varying.values())
    if matrices and matrices == matrices[:1] * len(axes):  # One operand then serves all axes.
        varying = {Derivative.NYQUIST: matrices[0]}

    terms = []
    for kind, entries in varying.items():
        for (row, column), entry in entries.items():
            first, second = (variable(model.fields[index].symbol(kind)) for index in (row, column))
            terms.append((0.5 if row == column else 1.0, entry * (first * second)))
    return NyquistEnergy(constants, combine(terms))


def _coefficients(
    model: Model, density: Node, axis: int, stiffnesses: Sequence[float]
) -> Coefficients:
    symbols = [field.symbol(FIRST_DERIVATIVES[axis]) for field in model.fields]
    present = [index for index, symbol in enumerate(symbols) if symbol in density.variables]
    if not present:
        return {}
    smooth = _with_moving_kinks_held(model, density)
    held = with_orientation_held(model, smooth)
    entries = {}
    for row, column in itertools.combinations_with_replacement(present, 2):
        entry = model.at_zero_gradient(derivative(derivative(held, symbols[row]), symbols[column]))
        if row == column and entry.is_constant and not entry.offset + stiffnesses[row] > 0:
            # The quotients are all the gradient energy that this field has.
            entry = model.at_zero_gradient(
                derivative(derivative(smooth, symbols[row]), symbols[row])
            )
        if entry is not ZERO and _is_finite(entry):
            entries[row, column] = entry
    return entries


def _with_moving_kinks_held(model: Model, density: Node) -> Node:
    """Fix at zero gradient each kink that depends on both a field's value and a derivative.

    The value would otherwise decide on which side of the kink a zero gradient lies, and K would
    jump.
    """
    values = set(model.names)

    def moves(kink: Node) -> bool:
        deciders = kink.arguments[:1] if kink.kind == "where" else kink.arguments
        symbols = {symbol for node in deciders for symbol in node.variables} & set(model.operands)
        return bool(symbols & values and symbols - values)

    kinks = [node for node in in_order([density]) if node.kind in KINKS and moves(node)]
    return substitute(density, {node: model.at_zero_gradient(node) for node in kinks})


def _is_finite(root: Node) -> bool:
    """Return False for a coefficient that is singular at zero gradient: it holds a NaN or inf."""
    sums = (node for node in in_order([root]) if node.kind == "sum")
    return all(math.isfinite(node.offset + sum(c for c, _ in node.terms)) for node in sums)
