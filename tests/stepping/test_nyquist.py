"""On an even grid, the Nyquist modes must follow the present coefficients as all others do."""

import numpy as np
import pytest

import qce_mpi
from tests.support import reference, runs

WELL = "(u^2 - 1)^2/4"
TIGHT = {"time__dt": 0.02, "solver__tolerance": 1e-13}


def finished(job, initial=None):
    with qce_mpi.Simulation(job, initial=initial) as simulation:
        table = runs.records(simulation)
        return table, {name: u.copy() for name, u in simulation.fields.items()}


def nyquist_amplitude(u):
    return np.abs(np.fft.fft2(u, norm="forward")[len(u) // 2]).max()


def test_a_gradient_coefficient_that_rises_leaves_no_checkerboard():
    energy = f"{WELL} + if(t < 0.001, 0.01, 1)*grad2(u)/2"
    table, fields = finished(runs.job((16, 16), 50, model__energy=energy))
    assert table["energy"][-1] == pytest.approx(43.22, abs=0.01)
    assert nyquist_amplitude(fields["u"]) < 1e-3


def test_a_mobility_that_begins_at_zero_moves_the_nyquist_modes():
    """Both mobilities have the same integral over time."""
    (_, rising), (_, steady) = (
        finished(runs.job((16, 16), 10, model__mobility=mobility)) for mobility in ("t/5", 1)
    )
    assert nyquist_amplitude(rising["u"]) == pytest.approx(nyquist_amplitude(steady["u"]), rel=0.2)
    assert np.abs(rising["u"] - steady["u"]).max() < 1e-3


def test_a_mobility_that_dies_away_lets_the_steps_grow():
    even, odd = (
        finished(runs.job((n, n), 1e4, model__mobility="exp(-t/10)"))[0]["step"][-1]
        for n in (16, 17)
    )
    assert even < 1.1 * odd < 160


@pytest.mark.parametrize("shape", [(6,), (6, 4), (5, 4), (4, 4, 6)])
def test_uniform_coefficients_that_a_field_sets_act_as_constants_do(shape):
    """The field k cannot move far, since its own energy is stiff and its mobility tiny."""
    chance = np.random.default_rng(0)
    start = {name: chance.uniform(-0.3, 0.3, shape) for name in "ab"}
    gradients = "dx(a)^2 + grad2(a + b/2) + grad2(b)"
    found = []
    for k in ("k", "0.7"):
        fields = {
            "a": {"mobility": f"2*{k}", "cross_mobility": {"b": f"-{k}/2"}},
            "b": {"mobility": k},
            "k": {"conserved": False, "mobility": 1e-30},
        }
        energy = f"a^4 - a^2 + b^2 + {k}*({gradients}) + (k - 0.7)^2"
        job = runs.job(shape, 0.1, fields=fields, model__energy=energy, **TIGHT)
        found.append(finished(job, start | {"k": np.full(shape, 0.7)}))
    (first, varying), (second, constant) = found
    assert first["energy"] == pytest.approx(second["energy"], rel=1e-11)
    for name in "ab":
        assert np.abs(varying[name] - constant[name]).max() < 1e-11


@pytest.mark.parametrize("order", [2, 4])
def test_the_energy_law_is_exact_and_its_energy_is_the_stated_one(order):
    keys = {"model__energy": f"{WELL} + (0.5 + u^2)*grad2(u)/2", "model__mobility": "1 + u^2"}
    job = runs.job((8, 6), 0.1, initial__amplitude=0.6, time__order=order, **keys, **TIGHT)
    table, fields = finished(job)
    assert runs.identity_defect(table) < 1e-11

    box, u = reference.Box((8, 6), [8, 6]), fields["u"]
    squares = sum(part**2 for part in (*box.grad(u), box.nyquist(u)))
    density = (u**2 - 1) ** 2 / 4 + (0.5 + u**2) * squares / 2
    assert table["energy"][-1] == pytest.approx(density.sum(), rel=1e-12)


def test_a_mixture_in_a_thin_layer_has_no_checkerboard():
    """The mean of the gradient coefficient would be too small to hold one down in the layer."""
    layer = "(1e-3 + exp(-(y - 32)^2/4))"
    energy = f"{layer}*({WELL} + grad2(u)/2) + (1 - {layer})^8*u^2"
    _, fields = finished(runs.job((16, 64), 20, model__energy=energy))
    assert np.abs(np.fft.fft(fields["u"], axis=0, norm="forward")[8]).max() < 1e-3


def test_a_mirror_symmetry_survives():
    start = np.random.default_rng(1).uniform(-0.5, 0.5, (8, 6))
    start += np.roll(start[::-1], 1, axis=0)
    keys = {"model__energy": f"{WELL} + (1 + u^2)*grad2(u)/2", "model__mobility": "1 + u^2"}
    u = finished(runs.job((8, 6), 0.1, **keys, **TIGHT), start)[1]["u"]
    assert np.abs(u - np.roll(u[::-1], 1, axis=0)).max() < 1e-13
