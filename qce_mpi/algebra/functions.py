"""Every function that a graph can hold, as NumPy computes it and as a kernel spells it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Function(NamedTuple):
    evaluate: Callable[..., Any]
    source: str


def _root(value: Any, degree: int) -> Any:
    if degree == 2:
        return np.sqrt(value)
    if degree % 2:
        return np.copysign(np.abs(value) ** (1 / degree), value)
    return np.asarray(value) ** (1 / degree)


def _log_slope(old: Any, new: Any) -> Any:
    gap, low = np.abs(new - old), np.minimum(old, new)
    return np.where(gap > 0, np.log1p(gap / low) / gap, 1 / low)


def _exp_slope(old: Any, new: Any) -> Any:
    gap = np.abs(new - old)
    return np.exp(np.maximum(old, new)) * np.where(gap > 0, -np.expm1(-gap) / gap, 1.0)


# The same four, for kernels. Each slope is the divided difference, free of cancellation.
HELPER_SOURCES = {
    "root": """
def _root(value, degree):
    if degree == 2:
        return math.sqrt(value)
    if degree % 2:
        return math.copysign(abs(value) ** (1.0 / degree), value)
    return value ** (1.0 / degree)
""",
    "log_slope": """
def _log_slope(old, new):
    gap, low = abs(new - old), min(old, new)
    return math.log1p(gap / low) / gap if gap > 0.0 else 1.0 / low
""",
    "exp_slope": """
def _exp_slope(old, new):
    gap = abs(new - old)
    return math.exp(max(old, new)) * (-math.expm1(-gap) / gap if gap > 0.0 else 1.0)
""",
    "reciprocal_or_zero": """
def _reciprocal_or_zero(value):
    return 1.0 / value if value != 0.0 else 0.0
""",
}

FUNCTIONS = {
    "product": Function(np.multiply, "{} * {}"),
    "reciprocal": Function(lambda value: 1 / value, "1.0 / {}"),
    "root": Function(_root, "_root({}, {})"),
    "log_slope": Function(_log_slope, "_log_slope({}, {})"),
    "exp_slope": Function(_exp_slope, "_exp_slope({}, {})"),
    "reciprocal_or_zero": Function(
        lambda value: np.where(value != 0, 1 / value, 0.0), "_reciprocal_or_zero({})"
    ),
    "abs": Function(np.abs, "abs({})"),
    "max": Function(np.maximum, "max({}, {})"),
    "min": Function(np.minimum, "min({}, {})"),
    "atan": Function(np.arctan, "math.atan({})"),
    "atan2": Function(np.arctan2, "math.atan2({}, {})"),
    **{
        name: Function(getattr(np, name), f"math.{name}({{}})")
        for name in ("log", "exp", "sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
}
