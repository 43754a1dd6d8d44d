import math

import pytest
from scipy.optimize import brentq

from qce_mpi.algebra.graph import ONE
from qce_mpi.algebra.parser import parse
from qce_mpi.model.model import Model
from qce_mpi.model.phases import find_phases
from qce_mpi.model.scales import find_scales


def model(text):
    return Model.of_one_field(parse(text, ["u", "ux"]), ONE, 1)


@pytest.mark.parametrize(
    ("middle", "half", "height"), [(0, 1, 0.25), (0.5, 0.2, 5), (3e28, 1e28, 1e-104)]
)
def test_quartic_wells_in_any_units(middle, half, height):
    tilt = 0.3 * height * half**3
    wells = model(f"{height}*((u - {middle})^2 - {half}^2)^2 + {tilt}*u + ux^2")
    scales = find_scales(wells, middle + 0.8 * half, 0.01 * half)
    assert scales.field == pytest.approx(half, rel=1e-10)
    assert scales.length == pytest.approx(math.sqrt(2 / (4 * height * half**2)), rel=1e-9)
    phases = find_phases(wells, scales.spinodal)
    assert (phases.low, phases.high) == pytest.approx((middle - half, middle + half), rel=1e-5)
    assert phases.surface_tension == pytest.approx(8 / 3 * math.sqrt(height) * half**3, rel=1e-5)


def test_flory_huggins_binodal():
    mixture = model("(1 + u)*log(1 + u) + (1 - u)*log(1 - u) - 2*u^2 + ux^2/2")
    spinodal = find_scales(mixture, 0.0, 0.1).spinodal
    assert spinodal == pytest.approx((-(0.5**0.5), 0.5**0.5))
    well = brentq(lambda u: math.atanh(u) - 2 * u, 0.5, 0.9999)
    assert find_phases(mixture, spinodal).high == pytest.approx(well, abs=1e-5)


def test_a_convex_energy_takes_its_scale_from_the_field():
    scales = find_scales(model("sqrt(1 + u^2) + ux^2"), 0.0, 0.25)
    assert (scales.field, scales.spinodal, scales.length) == (0.25, None, None)
