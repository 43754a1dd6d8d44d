import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.special import expit

from qce_mpi.algebra.graph import ONE
from qce_mpi.algebra.parser import parse
from qce_mpi.model.model import Model
from qce_mpi.model.phases import find_phases
from qce_mpi.model.scales import find_scales
from qce_mpi.model.spinodal import sampled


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


@given(st.floats(0, 4), st.floats(0, 1), st.floats(-5, 2), st.floats(0.02, 0.98))
def test_the_spinodal_of_any_blend(long_chain, short_chain, depth, mean):
    """From just past the critical point, where it is narrow, to where it hugs the edges."""
    a, b = 10**long_chain, 10**short_chain
    chi = (a**-0.5 + b**-0.5) ** 2 / 2 * (1 + 10**depth)
    blend = model(f"u*log(u)/{a} + (1 - u)*log(1 - u)/{b} + {chi}*u*(1 - u) + ux^2")
    expected = sorted(np.roots([2 * chi, 1 / b - 1 / a - 2 * chi, 1 / a]))
    spinodal = find_scales(blend, mean, 0.01).spinodal
    assert spinodal == pytest.approx(expected, rel=1e-7)
    # The common tangent lies under the potential, and touches it on both sides.
    phases, u = find_phases(blend, spinodal), expit(np.linspace(-34, 34, 200_001))
    barrier = sampled(blend.potential, np.array(spinodal)) - phases.separated_energy(
        np.array(spinodal)
    )
    above = (sampled(blend.potential, u) - phases.separated_energy(u)) / barrier.max()
    assert above.min() > -1e-3
    assert above[u < spinodal[0]].min() < 0.02 and above[u > spinodal[1]].min() < 0.02


@given(st.floats(-9, 2), st.floats(0, 2), st.sampled_from([1, -1]))
def test_a_films_spinodal_has_one_end(precursor, height, side):
    h = 10**precursor
    film = model(f"{h**3}/(5*({side}*u)^5) - 1/(2*u^2) + ux^2")
    scales = find_scales(film, side * h * 10**height, h)
    assert scales.spinodal[::side] == pytest.approx(
        (side * 2 ** (1 / 3) * h, side * math.inf), rel=1e-8
    )
    assert 0.2 * h < scales.field < h
    assert find_phases(film, scales.spinodal).separated_energy(h) == pytest.approx(
        -0.3 / h**2, rel=1e-6
    )


@pytest.mark.parametrize(
    ("text", "mean", "spinodal"),
    [
        ("(u*log(u) + (1 - u)*log(1 - u))/1000 + 0.08*u*(1 - u)", 0.5, (0.0062896, 0.9937104)),
        ("(u - 5)^4/12 - 1e-8*u^2/2", 0.0, (4.9999, 5.0001)),
        ("exp(-2*u) - exp(-u)", 3.0, (math.log(4), math.inf)),
        ("u^1.5 - u^2", 0.1, (9 / 64, math.inf)),
        ("sqrt(1 - u) + u^2", 0.0, (0.75, 1.0)),
        ("(u - 5)^4", 1.0, None),
    ],
)
def test_awkward_spinodals(text, mean, spinodal):
    found = find_scales(model(f"{text} + ux^2"), mean, 0.1).spinodal
    assert found == (spinodal and pytest.approx(spinodal, abs=1e-7))
