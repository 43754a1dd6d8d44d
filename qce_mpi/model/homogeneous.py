"""This module linearises a model of one field about a homogeneous state.

To second order, a perturbation v has the energy density

    (curvature v^2 + sum_a gradient[a] (dv/dx_a)^2 + quartic (lap v)^2) / 2
"""

import math
from dataclasses import dataclass

from qce_mpi.algebra.gradient import derivative, second_derivative
from qce_mpi.algebra.graph import Node, evaluate, in_order, substitute
from qce_mpi.model.fields import GRADIENT
from qce_mpi.model.model import Model
from qce_mpi.spectral.operand import FIRST_DERIVATIVES


@dataclass(frozen=True)
class HomogeneousState:
    """This holds the coefficients of the quadratic energy density, and the mobility."""

    curvature: float
    gradient: tuple[float, ...]
    quartic: float
    mobility: float

    @property
    def kappa(self) -> float:
        return sum(self.gradient) / len(self.gradient)


def homogeneous_state(model: Model, u: float) -> HomogeneousState:
    """Linearise about the value u. A coefficient that is singular at zero gradient becomes zero."""
    (field,) = model.fields
    u_times_lap = _finite(_at(model, derivative(derivative(model.density, "u"), "lap"), u))
    return HomogeneousState(
        curvature=_finite(_at(model, second_derivative(model.potential, "u"), u)),
        gradient=tuple(
            _finite(_stiffness(model, name, u)) - 2 * u_times_lap for name in GRADIENT[: model.ndim]
        ),
        quartic=_finite(_stiffness(model, "lap", u)),
        mobility=_at(model, field.mobility, u),
    )


def with_orientation_held(model: Model, density: Node) -> Node:
    """Return the density with its orientation factors fixed at their values for zero gradient.

    An orientation factor is a quotient by a function of the gradient. It levels off at gradients
    above its regularisation, so a gradient coefficient treats it as a constant.
    """
    gradient_symbols = {
        name for name, operand in model.operands.items() if operand.derivative in FIRST_DERIVATIVES
    }
    held = {
        node: model.at_zero_gradient(node)
        for node in in_order([density])
        if node.kind == "product"
        and any(n.kind == "reciprocal" and n.variables & gradient_symbols for n in node.arguments)
    }
    return substitute(density, held)


def _stiffness(model: Model, name: str, u: float) -> float:
    """Return the coefficient of name^2 / 2.

    Orientation factors are held fixed, unless that leaves no positive coefficient.
    """
    for form in (with_orientation_held(model, model.density), model.density):
        value = _at(model, second_derivative(form, name), u)
        if value > 0:
            break
    return value


def _at(model: Model, node: Node, u: float) -> float:
    return float(evaluate(model.at_zero_gradient(node), u=u))


def _finite(value: float) -> float:
    return value if math.isfinite(value) else 0.0
