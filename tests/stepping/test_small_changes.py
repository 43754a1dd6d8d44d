"""A change that is smaller than the solve's tolerance must arrive all the same."""

import numpy as np
import pytest

import qce_mpi
from tests.support import runs

WELL = "(c^2 - 1)^2/4 + grad2(c)/2"


def final(job, initial=None):
    with qce_mpi.Simulation(job, initial=initial) as simulation:
        simulation.run()
        return {name: u.copy() for name, u in simulation.fields.items()}


def noisy(temperature, end):
    keys = {"initial__amplitude": 0, "time__dt": 0.1, "solver__tolerance": 1e-5}
    return runs.job((32, 32), end, noise__temperature=temperature, **keys)


def test_weak_noise_separates_a_uniform_mixture():
    assert final(noisy(1e-10, 150))["u"].std() == pytest.approx(0.75, abs=0.03)


def test_weak_noise_is_strong_noise_scaled_down():
    """Both are still linear, and draw the same numbers."""
    weak, strong = (final(noisy(temperature, 2))["u"] for temperature in (1e-18, 1e-6))
    assert np.abs(1e6 * weak - strong).max() < 1e-3 * strong.std()


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("steps", [{}, {"time__dt": 0.5, "solver__tolerance": 1e-5}])
def test_a_weak_source_adds_its_mass_to_phases_at_rest(order, steps):
    def slab(x):
        return np.tanh((16 - abs(x - 32)) / np.sqrt(2))

    fields = {"c": {"source": "1e-10*t"}}
    job = runs.job((64,), 20, fields=fields, model__energy=WELL, time__order=order, **steps)
    gain = final(job, slab)["c"].mean() - slab(np.arange(64)).mean()
    assert gain == pytest.approx(1e-10 * 20**2 / 2, rel=1e-3)


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("amplitude", [1e-3, 1e-6])
@pytest.mark.parametrize("alone", [True, False])
def test_a_small_ripple_on_a_large_mean_decays_at_its_rate(order, amplitude, alone):
    k = 2 * np.pi / 12
    ripple = {"kind": "expression", "expression": f"300 + {amplitude}*cos({k!r}*x)"}
    fields, energy = {"T": {"initial": ripple}}, "T^2/2"
    if not alone:
        fields["c"] = {"initial": {"mean": 0.9, "amplitude": 0.05}}
        energy += f" + {WELL}"
    job = runs.job((12,), 8, fields=fields, model__energy=energy, time__order=order)
    exact = amplitude * np.cos(k * np.arange(12)) * np.exp(-8 * k**2)
    assert np.abs(final(job)["T"] - 300 - exact).max() < 0.01 * amplitude


@pytest.mark.parametrize("order", [2, 4])
def test_small_noise_on_a_large_mean_dies_away_beside_a_mixture(order):
    temperature = {"mobility": "1 + 0.5*cos(x/1.91)", "initial": {"mean": 300, "amplitude": 1e-4}}
    job = runs.job(
        (12, 12),
        20,
        fields={"c": {}, "T": temperature},
        model__energy=f"{WELL} + (T - 300)^2/2 + grad2(T)/2",
        time__order=order,
    )
    assert final(job)["T"].std() == pytest.approx(2e-8, rel=0.1)
