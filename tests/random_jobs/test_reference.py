"""The reference against formulas, since all else is judged by it."""

import numpy as np
import pytest

from tests.random_jobs.case import Case, Field, Term
from tests.random_jobs.generator import random_case
from tests.random_jobs.reference import Reference, elastic_kernel


@pytest.mark.parametrize(
    ("count", "is_periodic", "mode"), [(9, True, 4), (8, True, 3), (8, True, 4), (7, False, 5)]
)
def test_a_wave_decays_at_its_rate(count, is_periodic, mode):
    case = Case(0, (count,), (10.0,), (0.0,), (is_periodic,), [Field("a", True)])
    case.terms = [Term("a**2/2 + grad2(a)/2", "wx(a)**2/2")]
    case.mobilities = {("a", "a"): "t"}
    k = mode * np.pi / 10 * (2 if is_periodic else 1)
    start = np.cos(k * (np.arange(count) + (0 if is_periodic else 0.5)) * 10 / count)
    found = Reference(case).solve(np.array([0, 0.3]), start[None], [1e-10])
    assert found[-1, 0] == pytest.approx(start * np.exp(-(k**2 + k**4) * 0.3**2 / 2), abs=1e-8)


@pytest.mark.parametrize("seed", range(0, 120, 8))
def test_an_order_parameter_s_rate_is_minus_the_energy_s_gradient(seed):
    case = random_case(seed)
    for each in case.fields:
        each.is_conserved, each.source, each.drive = False, None, None
    case.mobilities = {(each.name, each.name): "1" for each in case.fields}
    reference = Reference(case)
    shape = (2, len(case.fields), np.prod(case.shape))
    fields, direction = np.random.default_rng(seed).uniform(-0.5, 0.5, shape)
    less, more = (reference.energy_parts(1, fields + h * direction).sum() for h in (-1e-6, 1e-6))
    expected = -reference.cell_volume * np.sum(reference.rates(1, fields) * direction)
    assert (more - less) / 2e-6 == pytest.approx(expected, rel=1e-6)


def test_an_isotropic_solid_has_cahn_s_elastic_energy():
    shear, lame = 3.0, 2.0
    young, poisson = shear * (3 * lame + 2 * shear) / (lame + shear), lame / (2 * (lame + shear))
    waves = np.random.default_rng(0).normal(size=(3, 5))
    kernel = elastic_kernel(waves, lame + 2 * shear, lame, shear)
    assert kernel == pytest.approx(2 * young / (1 - poisson))
