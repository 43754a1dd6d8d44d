import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qce_mpi
from qce_mpi.job.schedule import next_time
from qce_mpi.job.schema import Schedule
from tests.support import runs


def test_sixths_land_on_whole_times(tmp_path):
    result = qce_mpi.run(runs.job(end=10, time__dt="1/6", output__snapshots={"every": 1}), tmp_path)
    assert result.step == 60
    assert runs.snapshot_times(tmp_path) == list(range(11))
    assert set(runs.table(tmp_path)["dt"][1:]) == {1 / 6}


@pytest.mark.parametrize(
    ("schedule", "times"),
    [
        ({"at": [0.7, 0.013, 99]}, [0.013, 0.7]),
        ({"every": 0.3}, [0, 0.3, 0.6, 0.9, 1]),
        ({"every": 0.5, "at": [0.1], "ends": False}, [0, 0.1, 0.5, 1]),
        ({"per_decade": 1, "start": 0.001}, [0, 0.001, 0.01, 0.1, 1]),
        ({"at": []}, []),
    ],
)
@pytest.mark.parametrize("dt", [None, 0.07])
def test_snapshots_land_exactly(tmp_path, schedule, times, dt):
    qce_mpi.run(runs.job(time__dt=dt, output__snapshots=schedule), tmp_path)
    table = runs.table(tmp_path)
    assert runs.snapshot_times(tmp_path) == times
    assert np.allclose(np.diff(table["time"]), table["dt"][1:], rtol=1e-12)


def test_default_outputs_split_no_fixed_step(tmp_path):
    assert qce_mpi.run(runs.job(end=3, time__dt=0.1), tmp_path).step == 30
    assert runs.snapshot_times(tmp_path)[-1] == 3


@pytest.mark.parametrize(
    "schedule", [{"steps": 1}, {"every": 0.37}, {"wall": 1e-6}, {"per_decade": 7}]
)
def test_checkpoints_never_change_the_trajectory(tmp_path, schedule):
    qce_mpi.run(runs.job(end=3), tmp_path / "a")
    qce_mpi.run(runs.job(end=3, output={"checkpoints": schedule, "keep": 3}), tmp_path / "b")
    assert len(runs.files(tmp_path / "b", "checkpoints")) == 3
    runs.assert_same_results(tmp_path / "a", tmp_path / "b")


@given(st.floats(1e-9, 1e9), st.integers(1, 50))
def test_every_time_comes_once(unit, per_decade):
    for schedule, exact in (
        (Schedule(every=unit), lambda n: (n + 1) * unit),
        (Schedule(per_decade=per_decade, start=unit), lambda n: unit * 10 ** (n / per_decade)),
    ):
        now = 0.0
        for n in range(40):
            now = next_time(schedule, now)
            assert now == pytest.approx(exact(n), rel=1e-13)
