"""Bounds hold every value, and those of a single function are its range."""

import numpy as np
import pytest

from qce_mpi.algebra.gradient import derivative
from qce_mpi.algebra.graph import evaluate, in_order, variable
from qce_mpi.algebra.intervals import Interval, enclose
from qce_mpi.algebra.parser import parse
from qce_mpi.model.tables import fit_table

FUNCTIONS = ("exp", "abs", "sin", "cos", "atan", "sinh", "cosh", "tanh", "cbrt", "sign")
TIGHT = [*(f"{name}(t)" for name in FUNCTIONS), "t^2", "max(t, 1)", "min(-t, 1)", "table"]
LOOSE = ["tan(t)", "1/t", "log(t)", "sqrt(t)", "atan2(t, 1 - t)", "if(t > 1, t^3, t*sin(t))"]


@pytest.mark.parametrize("text", TIGHT + LOOSE)
def test_bounds_hold_the_sampled_values_and_derivatives(text):
    chance = np.random.default_rng(0)
    table = fit_table("G", tuple(np.linspace(-4, 4, 9)), tuple(chance.random(9)))
    root = table.of(variable("t")) if text == "table" else parse(text, ["t"])
    low = chance.uniform(-6, 6, 200)
    high = low + 10 ** chance.uniform(-3, 0.8, 200)
    for node in (root, derivative(root, "t")):
        bounds = enclose(in_order([node]), {"t": Interval(low, high)})[node]
        values = evaluate(node, t=np.linspace(low, high, 1001)) + np.zeros((1001, 200))
        slack = 1e-12 * (1 + np.abs(values))
        assert not np.any((values < bounds.low - slack) | (values > bounds.high + slack))
        if node is root and text in TIGHT:
            assert bounds.low == pytest.approx(values.min(axis=0), abs=0.01)
            assert bounds.high == pytest.approx(values.max(axis=0), abs=0.01)
