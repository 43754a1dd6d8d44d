"""When a run stops for lack of time, on a clock that the test sets."""

from types import SimpleNamespace

import pytest

import qce_mpi
from qce_mpi.kernels import cache
from qce_mpi.parallel.team import Team
from qce_mpi.runs import stopping
from qce_mpi.runs.stopping import CHECKPOINTS, Watch
from qce_mpi.storage.folder import RunFolder
from qce_mpi.storage.status import write_status
from tests.support import runs


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    clock.time = clock.monotonic = lambda: clock.now
    monkeypatch.setattr(stopping, "time", clock)
    monkeypatch.setattr(cache, "time", clock)
    return clock


def time_of_stop(clock, folder, deadline, checkpoint_seconds, first_step=lambda: None):
    """A step takes a second, and a checkpoint 10."""
    with Team() as team:
        watch = Watch(team, folder / "STOP", deadline, {CHECKPOINTS: 1e9}, checkpoint_seconds)
        watch.poll()
        first_step()
        while True:
            clock.now += 1
            reason, due = watch.poll()
            if reason:
                return clock.now
            if due:
                clock.now += 10
                watch.wrote(CHECKPOINTS, 10)


def test_the_margin_is_twice_a_step_and_a_measured_checkpoint(clock, tmp_path):
    assert time_of_stop(clock, tmp_path, 50, None) == 50 - 2 * (1 + 10) - 1
    clock.now = 0
    assert time_of_stop(clock, tmp_path, 50, 3.0) == 50 - 2 * (1 + 3) - 1


def test_compiling_is_no_part_of_a_steps_time(clock, tmp_path, monkeypatch):
    def compile_slowly(text):
        clock.now += 9
        return b"code"

    monkeypatch.setenv("QCE_MPI_CACHE", str(tmp_path))
    monkeypatch.setattr(cache, "compile_text", compile_slowly)
    assert time_of_stop(clock, tmp_path, 25, 0.0, lambda: cache.object_code("text")) == 23


def test_the_folder_remembers_what_a_checkpoint_cost(tmp_path):
    qce_mpi.run(runs.job(end=1.0, time__dt=0.1, time__max_steps=3), tmp_path, max_walltime="1h")
    assert [path.stem[-1] for path in runs.files(tmp_path, "checkpoints")] == ["1", "3"]
    status = qce_mpi.read_status(tmp_path)
    assert status["checkpoint_seconds"] > 0
    write_status(RunFolder(tmp_path), status | {"checkpoint_seconds": 1800.0})
    result = qce_mpi.restart(tmp_path, max_walltime="1h")
    assert (result.reason, result.step) == ("wall-time limit", 4)
