"""Checkpoints. docs/outputs.md defines the format, which every later release must still open."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

from qce_mpi.errors import InputError, StorageError
from qce_mpi.parallel.team import Team, shared
from qce_mpi.spectral.grid import Array, Block, block_shape
from qce_mpi.spectral.layout import Layout, row_chunks
from qce_mpi.spectral.tiled import Untiled
from qce_mpi.stepping.state import Progress, State
from qce_mpi.storage.checksum import MODULUS, block_checksum
from qce_mpi.storage.parallel import Distributed, write_collectively
from qce_mpi.storage.progress import read_progress, stored_progress
from qce_mpi.version import __version__

FORMAT_VERSION = 2


class DamagedCheckpointError(InputError):
    def __init__(self, path: Path, cause: str) -> None:
        super().__init__(path, cause)
        self.path, self.cause = path, cause

    def __str__(self) -> str:
        return f"{self.path} is damaged or no checkpoint ({self.cause}). Use an earlier one."


class Header(NamedTuple):
    path: Path
    job: str  # TOML
    progress: Progress
    backend: str | None  # that wrote it; version 1 does not say
    checksums: dict[str, int]


def _datasets(layout: Layout, state: State, u: Array) -> dict[str, Distributed]:
    datasets = {"u": Distributed(layout.grid.shape, layout.block, u, u.dtype)}
    spectra: dict[str, NDArray] = {
        "spectrum": state.spectrum,
        "last_change": state.last_change,
        "earlier_change": state.earlier_change,
    }
    for name, (tiles,) in spectra.items():
        values = Untiled(layout.tiling, tiles)
        datasets[name] = Distributed(values.whole_shape, values.block, values, values.dtype)
    return datasets


def _pieces(block: Block) -> Iterator[tuple[slice, Block]]:
    """A few rows at a time: in the block, and in the whole."""
    first, *others = block
    for rows in row_chunks(block_shape(block), 2**19):
        yield rows, (slice(first.start + rows.start, first.start + rows.stop), *others)


def _checksums(team: Team, own: Mapping[str, int]) -> dict[str, int]:
    everyone = team.comm.allgather(own)
    return {name: sum(part[name] for part in everyone) % MODULUS for name in own}


def _checksums_in_memory(team: Team, datasets: Mapping[str, Distributed]) -> dict[str, int]:
    own = {name: block_checksum(d.values, d.block, d.shape) for name, d in datasets.items()}
    return _checksums(team, own)


def _checksums_in_file(path: Path, team: Team, blocks: Mapping[str, Block]) -> dict[str, int]:
    own = dict.fromkeys(blocks, 0)
    with team.together(), _reading(path) as file:
        for name, block in blocks.items():
            dataset = file[name]
            for _, piece in _pieces(block):
                own[name] += block_checksum(dataset[piece], piece, dataset.shape)
    return _checksums(team, own)


def _digest(*texts: str) -> str:
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()


def write_checkpoint(
    path: Path, layout: Layout, state: State, u: Array, *, job: str, backend: str, writer: str
) -> None:
    team, datasets = layout.team, _datasets(layout, state, u)
    checksums = _checksums_in_memory(team, datasets)
    texts = {
        "job": job,
        "progress": json.dumps(stored_progress(state.progress) | {"backend": backend}),
        "checksums": json.dumps(checksums),
    }
    texts |= {"digest": _digest(*texts.values()), "version": __version__}
    attributes = {
        "format_version": FORMAT_VERSION,
        "time": state.progress.time,
        "step": state.progress.step,
        # Fixed-length, so that the text lies in metadata that HDF5 itself checks.
        **{name: np.bytes_(text.encode()) for name, text in texts.items()},
    }

    def verify(written: Path) -> None:
        # MPI-IO libraries have lost write errors, and an older checkpoint is about to be removed.
        blocks = {name: item.block for name, item in datasets.items()}
        try:
            intact = _checksums_in_file(written, team, blocks) == checksums
        except DamagedCheckpointError:
            intact = False
        if not intact:
            raise shared(
                StorageError(
                    f"{path} did not read back as it was written. Check the disk's space, and run "
                    "`doctor` in this folder. Earlier checkpoints are intact."
                )
            )

    write_collectively(path, team, datasets, attributes, writer, verify=verify)


@contextmanager
def _reading(path: Path) -> Iterator[h5py.File]:
    try:
        with h5py.File(path, "r", locking=False) as file:
            yield file
    except PermissionError as error:
        raise InputError(f"{path} may not be read. Mend its permissions.") from error
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, AttributeError) as error:
        raise DamagedCheckpointError(path, " ".join(str(error).split())[:160]) from error


def read_header(path: Path) -> Header:
    with _reading(path) as file:
        version = int(file.attrs["format_version"])
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version}, and qce_mpi {__version__} reads up to "
                f"version {FORMAT_VERSION}. Upgrade qce_mpi to open it."
            )
        job, progress, checksums, digest = (
            file.attrs[name].decode() for name in ("job", "progress", "checksums", "digest")
        )
        if digest != _digest(job, progress, checksums):
            raise ValueError("its attributes do not match their digest")
        items = json.loads(progress)
        return Header(
            path,
            job=job,
            progress=read_progress(items, version),
            backend=items.get("backend"),
            checksums=json.loads(checksums),
        )


def verify_checkpoint(header: Header, team: Team) -> None:
    """On any number of ranks, whatever the grid."""
    blocks = {}
    with team.together(), _reading(header.path) as file:
        for name in header.checksums:
            rows, *others = file[name].shape
            own = slice(rows * team.rank // team.size, rows * (team.rank + 1) // team.size)
            blocks[name] = (own, *(slice(0, n) for n in others))
    found = _checksums_in_file(header.path, team, blocks)
    if wrong := [name for name in found if found[name] != header.checksums[name]]:
        raise shared(DamagedCheckpointError(header.path, f"the checksum of {wrong[0]} is wrong"))


def read_arrays(header: Header, layout: Layout, state: State, u: Array) -> None:
    with layout.team.together(), _reading(header.path) as file:
        for name, item in _datasets(layout, state, u).items():
            for rows, piece in _pieces(item.block):
                item.values[rows] = file[name][piece]
