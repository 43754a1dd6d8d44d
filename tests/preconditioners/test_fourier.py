"""The Fourier preconditioner inverts a linear problem with constant coefficients."""

import pytest

import qce_mpi
from tests.support import runs


@pytest.mark.parametrize("boundary", ["periodic", "no-flux"])
@pytest.mark.parametrize(
    "keys",
    [
        {"model.energy": "dx(u)^2 + 3*dy(u)^2 + lap(u)^2", "model.mobility": 7},
        {"model.energy": "grad2(u)", "model.long_range": [{"kernel": "2/k^2"}]},
        {"model.energy": "grad2(u)", "fields.u": {"conserved": False, "source": "4*lap(u) - 2*u"}},
        {
            "model.energy": "grad2(a) + grad2(b) + dx(a)*dx(b)",
            "fields": {"a": {"cross_mobility": {"b": 0.5}}, "b": {}},
        },
    ],
)
def test_one_update_solves_a_stiff_linear_step(keys, boundary):
    job = runs.job((12, 9), time__dt=0.5, grid__boundary=boundary, solver__tolerance=1e-9, **keys)
    with qce_mpi.Simulation(job) as simulation:
        # A source's coefficients are fitted, and so are right only to six bits.
        assert simulation.step().iterations <= (5 if "fields.u" in keys else 2)
