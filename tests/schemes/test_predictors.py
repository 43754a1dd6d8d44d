"""Each scheme's predictor and error estimate alone, on du/dt = -u."""

import numpy as np
import pytest

from qce_mpi.schemes import SCHEMES


def unknowns(scheme, u, dt):
    matrix = np.array(scheme.tableau.matrix)
    return np.linalg.solve(np.eye(len(matrix)) + dt * matrix, np.full(len(matrix), -dt * u))


@pytest.mark.parametrize("order", SCHEMES)
@pytest.mark.parametrize("steps", [(0.02, 0.02, 0.02), (0.01, 0.02, 0.03), (0.04, 0.03, 0.015)])
def test_the_estimate_is_near_the_true_error(order, steps):
    scheme, (earlier_dt, last_dt, dt) = SCHEMES[order], steps
    weights, u = np.array(scheme.tableau.weights), np.exp(-earlier_dt - last_dt)
    if order == 2:
        changes = [u - np.exp(-earlier_dt), np.exp(-earlier_dt) - 1]
    else:
        changes = unknowns(scheme, np.exp(-earlier_dt), last_dt)[::-1]
    prediction = scheme.predict(dt, last_dt, earlier_dt)
    change, predicted = weights @ unknowns(scheme, u, dt), weights @ prediction.weights @ changes
    estimate = scheme.error(prediction, abs(change - predicted), abs(change))
    assert estimate == pytest.approx(abs(change - u * np.expm1(-dt)), rel=0.1)


@pytest.mark.parametrize("order", SCHEMES)
def test_without_a_history_nothing_is_predicted_or_estimated(order):
    prediction = SCHEMES[order].predict(0.1, 0.0, 0.0)
    assert not np.any(prediction.weights) and not prediction.filter_strength
    assert SCHEMES[order].error(prediction, 1.0, 1.0) is None
