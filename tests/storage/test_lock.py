import contextlib
import json
import time
from pathlib import Path

import pytest

import qce_mpi
from qce_mpi.errors import InputError
from qce_mpi.storage import lock
from qce_mpi.storage.lock import Lock
from qce_mpi.storage.table import CsvTable
from tests.support import runs


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr(lock, "_BEAT_SECONDS", 0.02)
    monkeypatch.setattr(lock, "_DYING_SECONDS", 0.0)


def test_a_live_holder_is_respected_where_flock_does_not_reach(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "_try_flock", lambda *arguments: None)
    held = lock.Lock(tmp_path / "run.lock")
    assert lock.is_held(tmp_path / "run.lock")
    with pytest.raises(InputError, match="Another run"):
        lock.Lock(tmp_path / "run.lock")
    held.release()
    assert not lock.is_held(tmp_path / "run.lock")


@pytest.mark.parametrize(
    "left", [json.dumps({"host": "elsewhere", "pid": 1, "beat": 5}), "", '{"ho']
)
def test_what_a_killed_run_left_does_not_block(tmp_path, monkeypatch, left):
    monkeypatch.setattr(lock, "_SILENCE_SECONDS", 0.3)
    (tmp_path / "run.lock").write_text(left)
    held = lock.Lock(tmp_path / "run.lock")
    assert "elsewhere" not in (tmp_path / "run.lock").read_text()
    held.release()


def test_a_run_killed_elsewhere_before_its_first_checkpoint_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "_SILENCE_SECONDS", 0.3)
    job = runs.job(end=0.001, output__checkpoints={"at": []})
    qce_mpi.run(job, tmp_path)
    runs.files(tmp_path, "checkpoints")[0].unlink()
    (tmp_path / "run.lock").write_text(json.dumps({"host": "elsewhere", "pid": 1, "beat": 5}))
    assert qce_mpi.run(job, tmp_path, resume=True).state == "finished"


def test_a_lock_by_a_relative_path_outlasts_a_change_of_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("qce_mpi.storage.lock._BEAT_SECONDS", 0.01)
    lock = Lock(Path("run.lock"))
    with contextlib.chdir("/"):
        time.sleep(0.1)
        assert lock.is_ours()
    lock.release()
    assert not Path("run.lock").exists()


def test_an_append_that_was_under_way_misses_the_table_of_the_next_run(tmp_path):
    path = tmp_path / "diagnostics.csv"
    with contextlib.closing(CsvTable(path, ["step", "energy"], last_step=0)) as sleeper:
        sleeper.append([(0, 5.0), (1, 4.0), (2, 3.0)])
        with contextlib.closing(CsvTable(path, ["step", "energy"], last_step=1)) as successor:
            sleeper.append([(3, 2.0)])
            successor.append([(2, 3.5)])
    assert path.read_text() == "step,energy\n0,5.0\n1,4.0\n2,3.5\n"
