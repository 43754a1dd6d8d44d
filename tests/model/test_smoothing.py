"""Rounding and noise in a table are not taken for physics."""

import numpy as np
import pytest

import qce_mpi
from qce_mpi.algebra.gradient import derivative
from qce_mpi.algebra.graph import evaluate, variable
from qce_mpi.model.tables import fit_table
from tests.support import runs

RT, OMEGA = 5000.0, 14000.0
SPINODAL = 0.5 + np.array([-1, 1]) * np.sqrt(0.25 - RT / (2 * OMEGA))


def gibbs(x):
    return RT * (x * np.log(x) + (1 - x) * np.log(1 - x)) + OMEGA * x * (1 - x)


def significant(values, digits):
    return np.array([float(f"{value:.{digits}g}") for value in values])


def fitted(x, y):
    return fit_table("G", tuple(x.tolist()), tuple(y.tolist()))


def inflections(x, y):
    u = np.linspace(0.03, 0.97, 5000)
    curvature = evaluate(derivative(derivative(fitted(x, y).of(variable("u")), "u"), "u"), u=u)
    return u[1:][np.diff(np.sign(curvature)) != 0]


@pytest.mark.parametrize("seed", range(12))
def test_values_rounded_to_significant_digits_keep_the_spinodal(seed):
    chance = np.random.default_rng(seed)
    x = np.linspace(0.001, 0.999, int(10 ** chance.uniform(2, 3.5)))
    y = (gibbs(x) + chance.uniform(-1000, 1000) * x) * 10 ** chance.uniform(-12, 12)
    assert inflections(x, significant(y, chance.integers(3, 7))) == pytest.approx(
        SPINODAL, abs=0.01
    )


@pytest.mark.parametrize(
    ("rows", "is_even"), [(20, True), (60, False), (200, True), (200, False), (333, True)]
)
def test_rounded_arguments_keep_the_spinodal(rows, is_even):
    x = np.linspace(0.001, 0.999, rows)
    if not is_even:
        x = (x + x**2) / 2
    y = (gibbs(x) - 4000 * x - 30000).round(1)
    assert inflections(x.round(3), y) == pytest.approx(SPINODAL, abs=0.015 if rows < 50 else 0.004)


def test_rounding_is_seen_after_a_change_of_units():
    x = np.linspace(0.001, 0.999, 3000)
    assert inflections(x, gibbs(x).round() / 96485.33) == pytest.approx(SPINODAL, abs=0.01)


def test_exact_rows_with_short_uneven_arguments_stay_as_they_are():
    x = (
        np.concatenate([[1, 2, 5], np.arange(10, 100, 10), np.arange(100, 901, 25), [950, 990]])
        / 1e3
    )
    assert evaluate(fitted(x, gibbs(x)).of(variable("u")), u=x) == pytest.approx(gibbs(x), abs=0.1)


def test_an_exact_quartic_keeps_all_its_accuracy():
    x = np.arange(-24, 25) / 20
    y = (x**2 - 1) ** 2 / 4
    assert evaluate(fitted(x, y).of(variable("u")), u=x) == pytest.approx(y, abs=1e-9)


def test_a_kink_and_a_step_are_not_taken_for_noise():
    x = np.linspace(-2, 2, 203)
    for y in ((np.abs(x) - 1) ** 2, 1.0 * (x > 0.3)):
        assert evaluate(fitted(x, y).of(variable("u")), u=x) == pytest.approx(y, abs=1e-6)


@pytest.mark.parametrize("rows", [400, 10_000])
def test_noise_in_a_part_is_smoothed_there_alone(rows):
    x = np.linspace(0.001, 0.999, rows)
    y = (gibbs(x) + np.random.default_rng(0).normal(size=rows) * (x > 0.7)).round(4)
    assert inflections(x, y) == pytest.approx(SPINODAL, abs=0.01)
    fit = fitted(x, y)
    assert np.abs(evaluate(fit.of(variable("u")), u=x) - gibbs(x))[x < 0.5].max() < 0.01


def test_a_table_of_four_digits_separates_into_the_phases_of_its_formula():
    x = np.arange(1, 1000) / 1000
    model = {
        "energy": "G(u)/5000 + ux^2/2",
        "tables": {"G": {"x": x.tolist(), "y": significant(gibbs(x) + 1030, 4).tolist()}},
    }
    start = {"kind": "expression", "expression": "0.5 + 0.01*cos(pi*x/20)"}
    job = runs.job(
        [41], 2000.0, grid__length=20, grid__boundary="no-flux", model=model, initial=start
    )
    with qce_mpi.Simulation(job) as simulation:
        simulation.run()
        u = simulation.u
        binodal = x[np.argmin(gibbs(x[:500]))]
        assert [u.min(), u.max()] == pytest.approx([binodal, 1 - binodal], abs=0.003)
