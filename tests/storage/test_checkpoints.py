import json
import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import qce_mpi
from qce_mpi.storage import aggregation, parallel
from qce_mpi.storage.checksum import MODULUS, block_checksum
from tests.support import reference, runs
from tests.support.launch import on_ranks

WRITERS = ["auto", "mpi-io"] + ["hdf5"] * parallel.has_parallel_hdf5()


def write_in_pieces_and_cross_read(home):
    aggregation.PIECE_BYTES = 80  # so that pieces cut planes, and some ranks run out of them first
    for shape, process_grid in (((7, 9), "auto"), ((5, 6, 7), [2, 2])):
        keys = {"parallel__process_grid": process_grid, "output__snapshots": {"steps": 4}}
        whole = Path(home, f"whole {len(shape)}")
        qce_mpi.run(runs.job(shape, 5.0, time__max_steps=12, **keys), whole)
        for first, second in zip(WRITERS, reversed(WRITERS), strict=True):
            folder = Path(home, f"é: {first} {len(shape)}", "long" * 50)
            qce_mpi.run(
                runs.job(shape, 5.0, time__max_steps=5, parallel__writer=first, **keys), folder
            )
            qce_mpi.restart(folder, {"parallel.writer": second, "time.max_steps": 12})
            start = runs.field(runs.files(folder, "snapshots")[0])
            assert np.array_equal(start, np.random.default_rng(0).uniform(-0.1, 0.1, shape))
            runs.assert_same_results(whole, folder)


@pytest.mark.long
def test_both_writers(tmp_path):
    on_ranks(4, write_in_pieces_and_cross_read, tmp_path)


def test_the_checksum_ignores_the_blocks_but_no_change():
    array = np.random.default_rng(0).normal(size=(6, 5))

    def checksum(values, *cuts):
        blocks = [(slice(0, 6), slice(a, b)) for a, b in zip((0, *cuts), (*cuts, 5), strict=True)]
        return sum(block_checksum(values[b], b, values.shape) for b in blocks) % MODULUS

    nudged = array.copy()
    nudged[3, 3] = np.nextafter(nudged[3, 3], 9)
    assert checksum(array) == checksum(array, 1, 4)
    assert len({checksum(a) for a in (array, nudged, array[::-1], -array)}) == 4


def truncate(path):
    path.write_bytes(path.read_bytes()[:3000])


def flip_a_bit(path):
    with h5py.File(path, "r") as file:
        offset = file["last_change"].id.get_offset()
    data = bytearray(path.read_bytes())
    data[offset + 40] ^= 1
    path.write_bytes(data)


def change_the_job(path):
    path.write_bytes(path.read_bytes().replace(b"epsilon = 1.0", b"epsilon = 2.0"))


@pytest.mark.parametrize(
    "damage", [truncate, flip_a_bit, change_the_job, lambda path: path.write_bytes(b"")]
)
def test_a_damaged_checkpoint_is_set_aside(tmp_path, damage):
    job = runs.job(end=5.0, output={"checkpoints": {"steps": 10}, "snapshots": {"steps": 3}})
    qce_mpi.run(job, tmp_path / "whole")
    qce_mpi.run(qce_mpi.load_job(job, {"time.max_steps": 27}), tmp_path / "hurt")
    newest = runs.files(tmp_path / "hurt", "checkpoints")[-1]
    damage(newest)
    qce_mpi.run(job, tmp_path / "hurt", resume=True)
    assert f"{newest.name} is damaged" in (tmp_path / "hurt/run.log").read_text()
    assert (tmp_path / "hurt/set-aside" / newest.name).exists()
    runs.assert_same_results(tmp_path / "whole", tmp_path / "hurt")


def raise_the_version(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99


@pytest.mark.parametrize(
    ("change", "cause"), [(truncate, "Every checkpoint"), (raise_the_version, "Upgrade")]
)
def test_nothing_is_lost_when_no_checkpoint_can_be_used(tmp_path, change, cause):
    job = runs.job(time__max_steps=3)
    qce_mpi.run(job, tmp_path)
    change(runs.files(tmp_path, "checkpoints")[0])
    before = runs.contents(tmp_path)
    with pytest.raises(qce_mpi.InputError, match=cause):
        qce_mpi.run(job, tmp_path, resume=True)
    assert runs.contents(tmp_path) == before


def test_a_write_that_is_silently_lost_prunes_nothing(tmp_path, monkeypatch):
    output = {"keep": 1, "snapshots": {"at": []}}
    qce_mpi.run(runs.job(time__max_steps=3, output=output), tmp_path)
    monkeypatch.setattr(os, "pwrite", lambda descriptor, data, offset: len(data))
    with pytest.raises(qce_mpi.QceError, match="did not read back"):
        qce_mpi.restart(tmp_path)
    assert [path.name for path in (tmp_path / "checkpoints").iterdir()] == [
        "checkpoint_000000000003.h5"
    ]


def test_a_run_folder_of_format_version_1_still_restarts_and_reports(tmp_path):
    """The stored folder must never be regenerated."""
    folder = shutil.copytree(Path(__file__).parents[1] / "data" / "format-1", tmp_path / "old")
    (stored,) = runs.files(folder, "checkpoints")
    with h5py.File(stored, "r") as file:
        assert file.attrs["format_version"] == 1 and json.loads(file.attrs["progress"])["step"] == 4
    assert qce_mpi.read_status(folder)["state"] == "stopped"
    expected = runs.field(stored)
    for _ in range(6):
        expected = reference.paper_step(reference.Box((6, 5), [9, 8]), expected, 0.1)
    assert qce_mpi.restart(folder).step == 10
    assert np.abs(runs.final_field(folder) - expected).max() < 1e-10
    assert runs.table(folder)["step"].tolist() == list(range(11))
    assert Path(qce_mpi.write_report(folder)["page"]).stat().st_size > 10_000
