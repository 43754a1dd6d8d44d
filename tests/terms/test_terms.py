"""Each term against its formula in plain NumPy: its rate, its energy, and its linear symbol."""

import numpy as np
import pytest

import qce_mpi
from qce_mpi.job.physics import build_model
from qce_mpi.job.terms import build_system
from tests.support import reference, runs

BOX = reference.Box((15, 13), (12.0, 10.0))
X, Y = (2 * np.pi * x / length for x, length in zip(BOX.x, BOX.length, strict=True))
U = 0.2 + 0.3 * np.cos(X) * np.sin(Y) + 0.1 * np.sin(2 * X + Y)
UX, UY = BOX.grad(U)
COULOMB = np.divide(1, BOX.k2, out=np.zeros(BOX.shape), where=BOX.k2 > 0)
RELAXING = {"fields.u.conserved": False}

# Each has the keys of a job, its du/dt, and its energy density. Unless it says so, f = u^2/2.
TERMS = {
    "density": (
        RELAXING | {"model.energy": "u^4/4 + dx(u)^4/4"},
        -(U**3) + BOX.div([UX**3, 0 * U]),
        U**4 / 4 + UX**4 / 4,
    ),
    "quadratic": (
        RELAXING | {"model.energy": "dx(u)^2 + dx(u)*dy(u)/2 + dy(u)^2/2 + lap(u)^2"},
        BOX.div([2 * UX + UY / 2, UX / 2 + UY]) - 2 * BOX.lap(BOX.lap(U)),
        UX**2 + UX * UY / 2 + UY**2 / 2 + BOX.lap(U) ** 2,
    ),
    "linear long range": (
        RELAXING | {"model.long_range": [{"of": "3*u", "kernel": "1/k^2"}]},
        -U - 9 * BOX.apply(COULOMB, U),
        U**2 / 2 + 4.5 * U * BOX.apply(COULOMB, U),
    ),
    "nonlinear long range": (
        RELAXING | {"model.long_range": [{"of": "u^2", "kernel": "1/k^2"}]},
        -U - 2 * U * BOX.apply(COULOMB, U**2),
        U**2 / 2 + U**2 * BOX.apply(COULOMB, U**2) / 2,
    ),
    "constant diffusion": ({"model.mobility": 3}, 3 * BOX.lap(U), U**2 / 2),
    "varying diffusion": (
        {"model.mobility": "2 + u"},
        BOX.div([(2 + U) * UX, (2 + U) * UY]),
        U**2 / 2,
    ),
    "constant relaxation": (RELAXING | {"model.mobility": 3}, -3 * U, U**2 / 2),
    "varying relaxation": (RELAXING | {"model.mobility": "2 + u"}, -(2 + U) * U, U**2 / 2),
    "source": (
        {"fields.u.source": "u^2 - 2*u*dx(u) + lap(u^2)/4"},
        BOX.lap(U) + U**2 - 2 * U * UX + BOX.lap(U**2) / 4,
        U**2 / 2,
    ),
    "drive": (
        {"fields.u.drive": "2*grad2(u) - u*lap(u)"},
        BOX.lap(U + 2 * (UX**2 + UY**2) - U * BOX.lap(U)),
        U**2 / 2,
    ),
    "drive of an order parameter": (
        RELAXING | {"fields.u.drive": "sin(u) + dy(u)", "model.mobility": "2 + u"},
        -(2 + U) * (U + np.sin(U) + UY),
        U**2 / 2,
    ),
}


def job(keys, dt):
    base = {"grid.length": BOX.length.tolist(), "time.dt": dt, "model.energy": "u^2/2"}
    return runs.job(BOX.shape, 1.0, **base | keys)


def rate(keys, u, dt=1e-7):
    with qce_mpi.Simulation(job(keys, dt), initial=u) as simulation:
        energy = simulation.energy
        simulation.step()
        return (simulation.u - u) / dt, energy


@pytest.mark.parametrize("name", TERMS)
def test_the_rate_and_the_energy_are_the_formulas(name):
    keys, expected_rate, density = TERMS[name]
    found, energy = rate(keys, U)
    assert found == pytest.approx(expected_rate, abs=1e-5 * np.abs(expected_rate).max())
    assert energy == pytest.approx(BOX.cell * density.sum(), rel=1e-12)


@pytest.mark.parametrize("name", TERMS)
def test_the_linear_symbol_is_what_the_steps_do_to_a_small_wave(name):
    keys, size, phase = TERMS[name][0], 1e-3, 2 * X - Y
    response = rate(keys, 0.2 + size * np.cos(phase))[0] - rate(keys, 0.2 - size * np.cos(phase))[0]
    measured = np.mean(response * np.exp(-1j * phase)) / size
    wave = 2 * np.pi * np.array([[2.0], [-1.0]]) / BOX.length[:, None]
    checked = job(keys, 1.0)
    jacobian = build_system(build_model(checked), checked.grid.build()).linearise([0.2], wave)
    symbol = (jacobian.reaction - jacobian.mobility @ jacobian.stiffness).item()
    assert symbol == pytest.approx(measured, rel=1e-4)


@pytest.mark.parametrize("name", TERMS)
def test_the_announced_transforms_are_those_of_a_step(name):
    with qce_mpi.Simulation(job(TERMS[name][0], 1e-3), initial=U) as simulation:
        record, plan = simulation.step(), simulation._engine.plan
    assert record.transforms == 2 * sum(plan.round_trips) * record.iterations
