import tracemalloc

import pytest

from qce_mpi.parallel.team import Team
from qce_mpi.simulation.engine import Engine
from tests.support import runs
from tests.support.launch import on_ranks

CASES = [
    ((96, 80, 80), {}),
    ((900, 700), {"solver": {"method": "mann"}, "grid__boundary": ["periodic", "no-flux"]}),
    ((60, 66, 70), {"model": {"anisotropy": "fourfold", "beta": 0.1, "mobility": "1 + u^2"}}),
    ((80, 80, 96), {"parallel__process_grid": [1, 2], "solver__depth": 1}),
]


def compare_with_what_is_allocated():
    for (shape, keys), keeps_fields in zip(CASES, (False, True, False, True), strict=True):
        job = runs.job(shape, parallel__exchange="messages", **keys)  # NumPy then owns it all
        tracemalloc.start()
        with Team() as team, Engine(job, team, keeps_fields=keeps_fields) as engine:
            engine.step(1.0)
            only_arrays = [tracemalloc.DomainFilter(True, 389047)]  # NumPy's domain
            traces = tracemalloc.take_snapshot().filter_traces(only_arrays).traces
            allocated = float(team.max(sum(trace.size for trace in traces)))
            assert allocated == pytest.approx(
                engine.plan.array_bytes(keeps_fields=keeps_fields), rel=0.03
            )
        tracemalloc.stop()


def test_the_estimate_is_what_is_allocated():
    on_ranks(2, compare_with_what_is_allocated)
