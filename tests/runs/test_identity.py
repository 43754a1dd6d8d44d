"""One folder holds one problem, and has one writer."""

import os
import signal

import numpy as np
import pytest

import qce_mpi
from qce_mpi.job import reading
from tests.support import launch, runs

FIELD = np.random.default_rng(0).uniform(-0.1, 0.1, (16, 16))


def from_file(path, field=None, steps=3, **keys):
    if field is not None:
        path.parent.mkdir(exist_ok=True)
        np.save(path, field)
    return runs.job(initial={"kind": "file", "path": str(path), **keys}, time__max_steps=steps)


@pytest.mark.parametrize("keys", [{}, {"resample": True}])
def test_resume_compares_the_contents_of_the_start(tmp_path, keys):
    out, other = tmp_path / "run", FIELD.copy()
    other[5, 7] += 1e-12
    qce_mpi.run(from_file(tmp_path / "a/start.npy", FIELD, **keys), out)
    before = runs.contents(out)
    for place in ("b", "a"):
        job = from_file(tmp_path / place / "start.npy", other, **keys)
        with pytest.raises(qce_mpi.InputError, match="another field"):
            qce_mpi.run(job, out, resume=True)
    with pytest.raises(qce_mpi.InputError, match="another field"):
        qce_mpi.restart(out, {"initial.path": str(tmp_path / "b/start.npy")})
    assert runs.contents(out) == before
    assert qce_mpi.restart(out, {"time.max_steps": 4}).step == 4  # which claims nothing anew
    moved = from_file(tmp_path / "moved/start.npy", np.asfortranarray(FIELD), 5, **keys)
    assert qce_mpi.run(moved, out, resume=True).step == 5
    assert (
        qce_mpi.run(from_file(tmp_path / "gone/start.npy", None, 6, **keys), out, resume=True).step
        == 6
    )
    assert "gone" not in (out / "job.toml").read_text()


def test_a_folder_that_recorded_no_start_still_resumes(tmp_path):
    qce_mpi.run(from_file(tmp_path / "start.npy", FIELD), tmp_path / "run")
    (tmp_path / "run/start.checksum").unlink()
    assert (
        qce_mpi.run(from_file(tmp_path / "start.npy", steps=5), tmp_path / "run", resume=True).step
        == 5
    )


def test_overwrite_takes_back_a_stale_stop(tmp_path):
    qce_mpi.run(runs.job(end=1e-3), tmp_path)
    (tmp_path / "STOP").touch()
    assert qce_mpi.run(runs.job(end=1e-3), tmp_path, overwrite=True).state == "finished"


WITHOUT_FLOCK = """
import socket, sys
from qce_mpi.cli.main import main
from qce_mpi.storage import lock
lock._try_flock = lambda *arguments: None
lock._BEAT_SECONDS, lock._SILENCE_SECONDS = 0.05, 0.5
socket.gethostname = lambda: sys.argv[1]
sys.exit(main(sys.argv[2:]))
"""


@pytest.mark.parametrize("second_has_ended", [True, False])
def test_a_run_that_wakes_to_find_its_folder_taken_writes_nothing(tmp_path, second_has_ended):
    out = tmp_path / "run"
    job = runs.job_file(tmp_path, end=1e6, time__dt=0.01, output__checkpoints={"steps": 20000})

    def begin(host):
        words = (
            job,
            "--out",
            out,
            "--resume",
            "--set=output.checkpoints.steps=50",
            "--set=limits.outputs=1e9",
        )
        return launch.start("-c", WITHOUT_FLOCK, host, *words, ranks=None)

    first = begin("one")
    launch.wait_until(lambda: runs.files(out, "checkpoints"), first)
    os.kill(first.pid, signal.SIGSTOP)
    second = begin("two")
    launch.wait_until(lambda: "start   from" in (out / "run.log").read_text(), second)
    if second_has_ended:
        (out / "STOP").touch()
        launch.finish(second, 75)
    os.kill(first.pid, signal.SIGCONT)
    assert "lost its lock" in launch.the_error(launch.finish(first, 1))
    if not second_has_ended:
        (out / "STOP").touch()
        launch.finish(second, 75)
    status = qce_mpi.read_status(out)
    assert (status["state"], status["host"]) == ("stopped", "two")
    assert runs.table(out)["step"].tolist() == list(range(status["step"] + 1))


@pytest.mark.long
def test_the_product_reads_its_own_job_past_the_limit_which_a_refusal_names(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "_LARGEST_FILE", 2**20)
    centers = np.random.default_rng(0).uniform(0, 16, (20000, 2))
    job = runs.job(
        initial={"kind": "droplets", "centers": centers, "radii": [0.1] * 20000}, time__max_steps=1
    )
    qce_mpi.run(job, tmp_path)
    assert qce_mpi.restart(tmp_path, {"time.max_steps": 2}).step == 2
    (tmp_path / "mine.toml").write_text(job.to_toml())
    with pytest.raises(qce_mpi.InputError, match="limit of 1 MiB"):
        qce_mpi.load_job(tmp_path / "mine.toml")
