"""The core's field axis, which no job reaches yet."""

from contextlib import closing

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from qce_mpi.algebra.graph import constant, substitute, variable
from qce_mpi.algebra.parser import parse
from qce_mpi.model.fields import Field
from qce_mpi.model.model import Model
from qce_mpi.parallel.buffers import DOUBLE
from qce_mpi.parallel.team import Team
from qce_mpi.spectral.backends import find_backend
from qce_mpi.spectral.grid import Grid
from qce_mpi.spectral.layout import Layout
from qce_mpi.spectral.transform import Demand
from qce_mpi.stepping.integrator import Integrator
from qce_mpi.stepping.settings import Settings
from qce_mpi.stepping.state import Moments, Progress
from tests.support import reference


def test_two_coupled_fields_of_unlike_size_against_scipy():
    box, small = reference.Box((15, 15), 8 * np.pi), 1e-3
    x, y = box.x
    start = np.array([0.1 + 0.4 * np.cos(x / 2), small * (0.2 + 0.3 * np.sin(x / 4 + y / 2))])

    def rate(_, flat):
        a, b = flat.reshape(start.shape)
        b = b / small
        mu_a = a**3 - a + a * b**2 - box.lap(a) - 0.3 * box.lap(b)
        mu_b = (b**3 - b + a**2 * b - 2 * box.lap(b) - 0.3 * box.lap(a)) / small
        flux = [small**2 * (1 + a**2) * push for push in box.grad(mu_b)]
        return np.ravel([box.lap(mu_a), box.div(flux)])

    names = {"ax": "dx(a)", "ay": "dy(a)", "bx": "dx(b)", "by": "dy(b)"}
    text = "(a^2 - 1)^2/4 + ((b/s)^2 - 1)^2/4 + (a*b/s)^2/2 + (ax^2 + ay^2)/2 + (bx^2 + by^2)/s^2"
    typed = parse(text + " + 0.3*(ax*bx + ay*by)/s", ["a", "b", *names], {"s": small})
    density = substitute(typed, {variable(k): variable(v) for k, v in names.items()})
    fields = Field("a", constant(1.0)), Field("b", parse(f"{small**2}*(1 + a^2)", ["a"]))
    exact = solve_ivp(rate, (0, 1), start.ravel(), "DOP853", rtol=1e-11, atol=1e-14).y[:, -1]
    errors = []
    with (
        Team() as team,
        closing(Layout(Grid(box.shape, tuple(box.length), (True, True)), team)) as layout,
    ):
        for steps in (10, 20):
            settings = Settings(
                dt=1 / steps,
                tolerance=1e-4,
                max_dt=None,
                method="anderson",
                omega=0.5,
                depth=4,
                solver_tolerance=None,
                max_iterations=40,
                allows_single=True,
            )
            progress = Progress([Moments(u.mean(), u.std(), u.std()) for u in start])
            made = find_backend("ducc0").transform(layout, Demand(6, DOUBLE, may_share=True))
            with closing(made) as transform:
                integrator = Integrator(transform, Model(fields, density, 2), settings, progress)
                integrator.fields()[...] = start
                integrator.begin()
                for _ in range(steps):
                    before, after = integrator.record(), integrator.step(1.0)
                    assert before.energy - after.energy == pytest.approx(
                        after.dissipation, rel=1e-8
                    )
                miss = integrator.fields() - exact.reshape(start.shape)
                errors.append(np.linalg.norm(miss, axis=(1, 2)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx([2, 2], abs=0.1)
