import numpy as np
import pytest

import qce_mpi

KEPLER = "(px^2 + py^2)/2 - 1/sqrt(x^2 + y^2)"
SYMPLECTIC = np.kron([[0, 1], [-1, 0]], np.eye(2))
PERIHELION = {"x": 0.6, "y": 0.0, "px": 0.0, "py": (1.4 / 0.6) ** 0.5}  # period 2 pi, energy -1/2


def orbit(order, steps_per_orbit, orbits=1):
    dt, steps = 2 * np.pi / steps_per_orbit, steps_per_orbit * orbits
    return qce_mpi.integrate_ode(KEPLER, SYMPLECTIC, PERIHELION, dt=dt, steps=steps, order=order)


@pytest.mark.parametrize("order", [2, 4, pytest.param(6, marks=pytest.mark.long)])
def test_kepler_keeps_its_energy_for_twenty_orbits(order):
    x, y, px, py = orbit(order, 25, orbits=20).x.T
    assert np.abs((px**2 + py**2) / 2 - 1 / np.hypot(x, y) + 0.5).max() < 1e-11
    assert x.min() < -1


@pytest.mark.parametrize("order", [2, 4, 6])
def test_order(order):
    paths = [orbit(order, steps).x for steps in (100, 200)]
    coarse, fine = (np.linalg.norm(path[-1] - path[0]) for path in paths)
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.1)


def test_a_stiff_gradient_flow_never_gains_energy():
    path = qce_mpi.integrate_ode(
        "exp(a) - a + 50*b^2 + log(1 + b^2)",
        lambda x: -np.diag([1 + x[1] ** 2, 1]),
        {"a": 2.0, "b": 1.0},
        dt=0.5,
        steps=200,
    )
    assert np.diff(path.energy).max() < 1e-14
    assert path.energy[-1] == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    ("energy", "matrix", "order", "cause"),
    [
        ("log(x)", [[-1]], 4, "algebraic"),
        ("x^2", [[1]], 2, "raise the energy"),
        ("x^2", [[-1]], 3, "order 2, 4 or 6"),
        ("x^2", np.eye(2), 2, "shape"),
    ],
)
def test_refusal(energy, matrix, order, cause):
    with pytest.raises(qce_mpi.InputError, match=cause):
        qce_mpi.integrate_ode(energy, matrix, {"x": 1.0}, dt=0.1, steps=1, order=order)
