"""The stops hold every switch, and do not depend on where the search began or where it ends."""

import numpy as np
import pytest

from qce_mpi.job.physics import build_model
from qce_mpi.model.breakpoints import Breakpoints
from tests.support import runs


def stops(source, start, end):
    """Each with whether it is a switch."""
    job = runs.job([5], fields={"u": {"source": source}})
    breakpoints, found = Breakpoints(build_model(job), job.grid.build()), {}
    while start < end:
        outlook = breakpoints.look_ahead(start, end)
        found[start] = outlook.is_at_switch
        assert outlook.stop > start and not outlook.may_miss_switches
        start = outlook.stop
    return found


@pytest.mark.parametrize("seed", range(6))
def test_every_switch_of_a_fast_wave_is_found_in_any_units(seed):
    chance = np.random.default_rng(seed)
    rate, half = 10 ** chance.uniform(-12, 12), 10 ** chance.uniform(-4, 0)
    source, end = f"cos({rate!r}*t - 2) > cos({half!r})", 200 * np.pi / rate
    found = stops(source, 0.0, end)
    exact = (2 + 2 * np.pi * np.arange(100)[:, None] + [-half, half]).ravel() / rate
    assert [time for time in found if found[time]] == pytest.approx(exact, rel=1e-10, abs=0)
    middle = list(found)[len(found) // 2]
    later = stops(source, middle, 2 * end)
    assert [s for s in later.items() if s[0] < end] == [s for s in found.items() if s[0] >= middle]


@pytest.mark.parametrize(
    "source",
    [
        "t",
        "sqrt(t) + log(1 + t) + t^2.5",
        "exp(-t/10)",
        "exp(-1/t)",
        "tanh(sqrt(t))^2",
        "1/(1 + exp((t - 50)/0.1))",
        "exp(-30/if(t < 100, 1, 0.5 + 100/t))",
        "if(t < 1, sin(9*t) > 0, 0) + (t < 1)*cos(9*t)",
        "sqrt(max(0, t - 5))",
    ],
)
def test_a_model_that_settles_has_few_stops(source):
    assert len(stops(source, 0.0, 1e6)) < 80
