import json

import pytest

from qce_mpi.errors import InputError
from qce_mpi.storage import lock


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
