"""What a checkpoint makes each rank allocate, send and write: on real ranks, and on 4,096."""

import collections
import os
import tracemalloc
from contextlib import closing
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI

import qce_mpi
from qce_mpi.parallel.team import Team
from qce_mpi.simulation.description import dry_run
from qce_mpi.spectral.blocks import pieces, share, whole
from qce_mpi.spectral.decomposition import choose_process_grid
from qce_mpi.spectral.grid import Grid, block_shape
from qce_mpi.spectral.layout import Layout
from qce_mpi.spectral.tiled import Untiled
from qce_mpi.spectral.tiling import Tiling
from qce_mpi.storage import aggregation, striping
from qce_mpi.storage.aggregation import Distributed, gather_pieces, rounds, run_length, run_starts
from qce_mpi.storage.checksum import block_checksum
from qce_mpi.storage.cost import checkpoint_cost
from tests.support import runs
from tests.support.checkpoint_counts import count_a_real_checkpoint
from tests.support.launch import on_ranks

MIB = 2**20
LARGE = Grid((2048,) * 3, (2048.0,) * 3, (True,) * 3)

shapes = st.lists(st.integers(1, 9), min_size=1, max_size=3).map(tuple)


@given(shapes, st.data(), st.integers(8, 600), st.integers(8, 600))
def test_every_number_is_written_once_and_every_message_is_expected(shape, data, run, piece):
    axis, ranks = data.draw(st.integers(0, len(shape) - 1)), data.draw(st.integers(1, 7))
    blocks = [
        (*whole(shape)[:axis], share(shape[axis], ranks, rank), *whole(shape)[axis + 1 :])
        for rank in range(ranks)
    ]
    indices, writes = np.arange(np.prod(shape)).reshape(shape), np.zeros(np.prod(shape), int)
    sent, expected = collections.Counter(), collections.Counter()
    with mock.patch.multiple(aggregation, LONG_RUN_BYTES=run, PIECE_BYTES=piece):
        for rank in range(ranks):
            for number, (held, own, parts) in enumerate(rounds(shape, 8, blocks, rank)):
                sent.update((number, rank, to, str(part)) for to, part in held)
                expected.update((number, source, rank, str(part)) for source, part in parts)
                if own is not None:
                    places = np.add.outer(run_starts(shape, own), range(run_length(shape, own)))
                    assert places.ravel().tolist() == indices[own].ravel().tolist()
                    assert sum(indices[part].size for _, part in parts) == places.size
                    writes[places] += 1
    assert (writes == 1).all() and sent == expected


@pytest.mark.parametrize("periodic", [(True, True, True), (True, False, False), (False,) * 3])
@pytest.mark.parametrize("shape", [(70,), (6, 150), (7, 151), (6, 11, 13)])
def test_tiles_are_read_and_written_in_any_pieces(shape, periodic, monkeypatch):
    monkeypatch.setattr("qce_mpi.spectral.tiling.TILE_NUMBERS", 200)
    tiling = Tiling.of_first_rank(Grid(shape, shape, periodic[: len(shape)]), (1, 1))
    source, target = (
        Untiled(tiling, tiles)
        for tiles in (np.random.default_rng(0).normal(size=tiling.shape), np.zeros(tiling.shape))
    )
    everything = source[:]
    for piece in pieces(whole(source.shape), 47):
        assert np.array_equal(source[piece], everything[piece])
        target[piece] = source[piece]
    assert np.array_equal(target[:], everything)


class AbsentRanks:
    """Stands for the other ranks of a line, and counts what is sent to them."""

    def __init__(self, blocks, rank):
        self.blocks, self.rank, self.messages, self.bytes = blocks, rank, 0, 0

    def allgather(self, block):
        return self.blocks

    def Isend(self, array, rank):
        self.messages += 1
        self.bytes += array.nbytes
        return MPI.REQUEST_NULL

    def Irecv(self, array, rank):
        return MPI.REQUEST_NULL


@pytest.mark.parametrize(
    "ranks", [4096, 2048, *(pytest.param(n, marks=pytest.mark.long) for n in (1024, 256, 64))]
)
def test_one_rank_of_many_does_what_is_counted_within_a_few_megabytes(ranks):
    """The writer's own code runs for one rank of 2048^3, on zeros that take no memory."""
    px, py = process_grid = choose_process_grid(LARGE, ranks)
    places = [(0, n) for n in range(py)] if py > 1 else [(n, 0) for n in range(px)]
    tilings = [Tiling.of_rank(LARGE, process_grid, place) for place in places]
    lines = [AbsentRanks([tiling.block for tiling in tilings], 0)]
    field = np.broadcast_to(0.0, block_shape(tilings[0].block))
    items = [Distributed(LARGE.shape, tilings[0].block, field, field.dtype, lines[0])]
    for dtype in map(np.dtype, ("f8", "f4", "f4")):
        spectra = [Untiled(t, np.broadcast_to(dtype.type(0), t.shape)) for t in tilings]
        lines.append(AbsentRanks([spectrum.block for spectrum in spectra], 0))
        own = spectra[0]
        items.append(Distributed(own.whole_shape, own.block, own, dtype, lines[-1]))

    written, lengths = 0, []
    tracemalloc.start()
    for item in items:
        block_checksum(item.values, item.block, item.shape)
        for piece, values in gather_pieces(item):
            count = len(run_starts(item.shape, piece))
            written += values.nbytes
            lengths += [values.nbytes // count] * count
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()

    cost = checkpoint_cost(LARGE, process_grid, fields=1)
    assert (cost.written_bytes, cost.runs) == (written, len(lengths))
    assert cost.sent_bytes == sum(line.bytes for line in lines)
    assert cost.messages == sum(line.messages for line in lines)
    assert peak < aggregation.BUFFER_BYTES <= 16 * MIB
    assert min(lengths) >= MIB / 4 and written < 1.1 * cost.file_bytes / ranks


@pytest.mark.parametrize(
    ("ranks", "process_grid"),
    [(4, (2, 2)), *(pytest.param(64, each, marks=pytest.mark.long) for each in ((8, 8), (64, 1)))],
)
def test_the_counts_are_those_of_real_ranks(tmp_path, ranks, process_grid):
    on_ranks(ranks, count_a_real_checkpoint, tmp_path, process_grid)


def test_blocks_are_worked_out_as_mpi4py_fft_makes_them():
    on_ranks(3, compare_blocks)


def compare_blocks():
    grid = Grid((8, 7, 10), (1.0,) * 3, (True,) * 3)
    for process_grid in ((3, 1), (1, 3)):
        with Team() as team, closing(Layout(grid, team, process_grid)) as layout:
            place = (layout.x_comm.rank, layout.y_comm.rank)
            assert layout.tiling == Tiling.of_rank(grid, process_grid, place)


def test_a_dry_run_gives_the_sizes_that_a_run_writes(tmp_path):
    output = {"snapshots": {"every": 0.01}, "precision": "float32", "keep": 1}
    job = runs.job((128, 96, 64), 0.02, time__dt=0.01, output=output)
    qce_mpi.run(job, tmp_path)
    snapshots = [os.path.getsize(path) / MIB for path in runs.files(tmp_path, "snapshots")]
    (checkpoint,) = (os.path.getsize(path) / MIB for path in runs.files(tmp_path, "checkpoints"))
    assert snapshots == pytest.approx([3] * 3, rel=0.02)
    assert checkpoint == pytest.approx(18.38, abs=0.02)
    assert "checkpoints of 18.38 MiB, keeping 1; about 3 snapshots of 3 MiB" in dry_run(job, 4)


@pytest.mark.parametrize(("stripes", "factor"), [(None, "3"), (5, "5"), (0, None)])
def test_a_large_file_is_made_with_striping_hints(tmp_path, monkeypatch, stripes, factor):
    monkeypatch.setattr(striping, "BYTES_A_TARGET", 2000)
    factors = []

    def open_file(comm, name, mode, info):
        assert mode & MPI.MODE_CREATE and not Path(name).exists()
        factors.append(info["striping_factor"])
        return MPI.File.Open(comm, name, mode, info)

    spy = mock.Mock(wraps=MPI, **{"File.Open": open_file}, Exception=MPI.Exception)
    for name in ("MODE_CREATE", "MODE_WRONLY", "COMM_SELF"):
        setattr(spy, name, getattr(MPI, name))
    monkeypatch.setattr(striping, "MPI", spy)
    job = runs.job((16, 16), 0.01, parallel__stripes=stripes, output__snapshots={"at": [0]})
    qce_mpi.run(job, tmp_path)
    assert factors[-1:] == ([factor] if factor else [])
    with h5py.File(runs.files(tmp_path, "checkpoints")[-1]) as file:
        assert file["u"].shape == (16, 16)
