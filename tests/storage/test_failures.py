"""Writes that go nowhere, reads that fail, and files that are merely open."""

import errno
import io
import os
import shutil
import socket
import subprocess

import h5py
import numpy as np
import pytest

import qce_mpi
from qce_mpi.parallel.team import Team
from qce_mpi.spectral.grid import Grid
from qce_mpi.spectral.layout import Layout
from qce_mpi.storage import aggregation, parallel, writers
from qce_mpi.storage.skeleton import Skeleton
from qce_mpi.storage.snapshot import write_snapshot
from tests.support import launch, runs
from tests.support.launch import finish, on_ranks, start

OUTPUT = {"checkpoints": {"steps": 4}, "snapshots": {"steps": 3}}

needs_a_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")


@pytest.fixture
def stopped(tmp_path):
    qce_mpi.run(runs.job(end=5.0, time__max_steps=10, output=OUTPUT), tmp_path)
    return tmp_path


def lose_one_ranks_write(folder):
    from mpi4py import MPI

    aggregation.LONG_RUN_BYTES = 1  # so that every rank writes
    if MPI.COMM_WORLD.rank == 2:
        os.pwrite = lambda descriptor, data, position: len(data)
    job = runs.job(output__snapshots={"at": [0]})
    with pytest.raises(qce_mpi.QceError, match=f"snapshot.*read back on {socket.gethostname()}"):
        qce_mpi.run(job, folder)
    MPI.COMM_WORLD.Barrier()
    assert not runs.contents(f"{folder}/snapshots")


def test_a_snapshot_that_one_rank_failed_to_write_is_not_published(tmp_path):
    on_ranks(4, lose_one_ranks_write, tmp_path)


def test_a_file_that_lost_any_part_of_its_layout_is_not_published(tmp_path, monkeypatch):
    save, parts = Skeleton.save, []

    def lose_a_part(skeleton, path):
        save(skeleton, path)
        parts[:] = [(at, len(data)) for at, data in skeleton._writes if any(data)]
        with path.open("r+b") as file:
            file.seek(parts[lost][0])
            file.write(bytes(parts[lost][1]))

    monkeypatch.setattr(Skeleton, "save", lose_a_part)
    with Team() as team:
        layout, lost = Layout(Grid((8, 6), (8.0, 6.0), (True, True)), team), 0
        while lost == 0 or lost < len(parts):
            with pytest.raises(qce_mpi.QceError, match="did not read back"):
                write_snapshot(tmp_path / "u.h5", layout, {"u": np.ones((8, 6))}, time=2.0)
            lost += 1
    assert lost > 5 and not runs.contents(tmp_path)


def run_by_hdf5_without_patience(folder):
    writers.WRITERS["hdf5"].patience_seconds = 1.0
    keys = {"writer": "hdf5", "process_grid": [2, 2]}
    qce_mpi.run(runs.job((8, 8, 8), parallel=keys, output__snapshots={"at": [0]}), folder)


@pytest.mark.skipif(not parallel.has_parallel_hdf5(), reason="needs an h5py built with MPI")
@needs_a_compiler
def test_a_header_that_hdf5_fails_to_write_does_not_hang_the_run(tmp_path):
    shim, folder = tmp_path / "faults.so", tmp_path / "run"
    source = launch.ROOT / "tools/faults.c"
    subprocess.check_call(["cc", "-shared", "-fPIC", source, "-o", shim, "-ldl"])
    fault = {"LD_PRELOAD": str(shim), "FAULT": f"short-write 0 1 1000 {folder}/snapshots"}
    done = on_ranks(4, run_by_hdf5_without_patience, folder, status=1, env=fault)
    assert "Earlier checkpoints are intact" in launch.the_error(done)
    assert not runs.files(folder, "snapshots")


def test_files_that_are_open_in_this_process_are_not_damaged(stopped):
    newest, snapshot = runs.files(stopped, "checkpoints")[-1], runs.files(stopped, "snapshots")[1]
    with h5py.File(newest, "r"), h5py.File(snapshot, "r") as file:
        qce_mpi.restart(stopped, {"time.max_steps": 11})
        assert f"from {newest}" in (stopped / "run.log").read_text()
        assert snapshot.name in (stopped / "fields.xdmf").read_text()
        with qce_mpi.Simulation(runs.job(initial={"kind": "file", "path": str(snapshot)})) as again:
            assert np.array_equal(again.u, file["u"])
    assert not (stopped / "set-aside").exists()


def test_a_truncated_snapshot_is_named_and_left_in_place(stopped):
    snapshot = runs.files(stopped, "snapshots")[1]
    snapshot.write_bytes(snapshot.read_bytes()[:900])
    qce_mpi.restart(stopped, {"time.max_steps": 11})
    assert f"warning: {snapshot} is damaged" in (stopped / "run.log").read_text()
    assert snapshot.exists() and snapshot.name not in (stopped / "fields.xdmf").read_text()
    assert str(snapshot) in qce_mpi.write_report(stopped)["warnings"][0]


def restart_with_bad_reads_on_one_rank(folder):
    from mpi4py import MPI

    from qce_mpi.storage import hdf5

    hdf5._PAUSES, comm = (0.01,) * 3, MPI.COMM_WORLD

    def with_fault(fault, times):
        left = [times]

        class Failing(io.FileIO):
            def readinto(self, buffer):
                count = super().readinto(buffer)
                if comm.rank == 1 and left[0] and (fault != "garbage" or count > 600):
                    left[0] -= 1
                    if fault == "garbage":
                        memoryview(buffer)[:count] = os.urandom(count)
                    else:
                        raise OSError(fault, "planted")
                return count

        hdf5._WatchedFile = type("Watched", (watched, Failing), {})

    watched, before = hdf5._WatchedFile, runs.contents(f"{folder}/checkpoints")
    for fault, cause in ((errno.EIO, "Input/output"), (errno.ENOENT, "No such"), ("garbage", "")):
        with_fault(fault, 10**9)
        with pytest.raises(qce_mpi.QceError, match=f"on {socket.gethostname()}: {cause}"):
            qce_mpi.restart(folder)
        assert runs.contents(f"{folder}/checkpoints") == before
    for step, fault in ((11, errno.EIO), (12, "garbage")):
        with_fault(fault, 1)
        assert qce_mpi.restart(folder, {"time.max_steps": step}).step == step


def test_a_read_that_fails_is_tried_again_and_is_never_damage(stopped):
    on_ranks(2, restart_with_bad_reads_on_one_rank, stopped)
    assert "damaged" not in (stopped / "run.log").read_text()
    assert not (stopped / "set-aside").exists()


@needs_a_compiler
def test_a_few_rounds_of_the_fault_drill(tmp_path):
    drill = launch.ROOT / "tools/fault_drill.py"
    done = finish(start(drill, "--rounds", 3, "--out", tmp_path, ranks=None))
    assert "3 stopped the run" in done.stdout and "Nothing was wrong or lost" in done.stdout
