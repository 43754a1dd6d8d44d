"""Checkpoints. docs/outputs.md defines the format, which every later release must still open."""

import functools
import hashlib
import json
import socket
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

from qce_mpi.errors import InputError
from qce_mpi.parallel.team import Team, shared
from qce_mpi.spectral.grid import Array, Block, block_shape
from qce_mpi.spectral.layout import Layout
from qce_mpi.spectral.tiled import Untiled
from qce_mpi.stepping.state import Progress, State
from qce_mpi.storage.aggregation import DeferredFailure, Distributed, scatter_pieces
from qce_mpi.storage.checksum import block_checksum, own_pieces, summed_over_ranks
from qce_mpi.storage.hdf5 import DamagedFileError, UnreadableFileError, read_patiently
from qce_mpi.storage.names import belonging_to
from qce_mpi.storage.parallel import WriteOptions, outline, write_collectively
from qce_mpi.storage.progress import read_progress, stored_progress
from qce_mpi.version import __version__

FORMAT_VERSION = 2
_MOST_READINGS = 4


class Header(NamedTuple):
    path: Path
    job: str  # TOML
    progress: Progress
    backend: str | None  # that wrote it; version 1 does not say
    checksums: dict[str, int]


def _datasets(layout: Layout, state: State, fields: Mapping[str, Array]) -> dict[str, Distributed]:
    datasets = {
        name: Distributed(layout.grid.shape, layout.block, u, u.dtype, layout.line)
        for name, u in fields.items()
    }
    spectra: dict[str, NDArray] = {
        "spectrum": state.spectrum,
        "last_change": state.last_change,
        "earlier_change": state.earlier_change,
    }
    for stem, array in spectra.items():
        for field, tiles in zip(fields, array, strict=True):
            values = Untiled(layout.tiling, tiles)
            datasets[belonging_to(stem, field, list(fields))] = Distributed(
                values.whole_shape, values.block, values, values.dtype, layout.line
            )
    return datasets


def _summed(team: Team, own: Mapping[str, int]) -> dict[str, int]:
    return dict(zip(own, summed_over_ranks(team, list(own.values())), strict=True))


def _own_checksums(datasets: Mapping[str, Distributed]) -> dict[str, int]:
    return {name: block_checksum(d.values, d.block, d.shape) for name, d in datasets.items()}


def _digest(*texts: str) -> str:
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()


def write_checkpoint(
    path: Path,
    layout: Layout,
    state: State,
    fields: Mapping[str, Array],
    *,
    job: str,
    backend: str,
    options: WriteOptions,
) -> None:
    team, datasets = layout.team, _datasets(layout, state, fields)
    checksums = _summed(team, _own_checksums(datasets))
    texts = {
        "job": job,
        "progress": json.dumps(stored_progress(state.progress) | {"backend": backend}),
        "checksums": json.dumps(checksums),
    }
    texts |= {
        "digest": _digest(*texts.values()),
        "version": __version__,
        "fields": " ".join(fields),
    }
    attributes = {
        "format_version": FORMAT_VERSION,
        "time": state.progress.time,
        "step": state.progress.step,
        # Fixed-length, so that the text lies in metadata that HDF5 itself checks.
        **{name: np.bytes_(text.encode()) for name, text in texts.items()},
    }
    kinds = {name: (item.shape, item.dtype) for name, item in datasets.items()}
    write_collectively(path, team, datasets, lambda: outline(kinds, attributes), options)


def read_header(path: Path) -> Header:
    def read(file: h5py.File) -> Header:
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

    return read_patiently(path, read)


def verify_checkpoint(header: Header, team: Team) -> None:
    """On any number of ranks, whatever the grid."""

    def own_checksums(file: h5py.File) -> dict[str, int]:
        found = dict.fromkeys(header.checksums, 0)
        for name in found:
            dataset = file[name]
            for piece in own_pieces(dataset.shape, team):
                found[name] += block_checksum(dataset[piece], piece, dataset.shape)
        return found

    found = _read_until_sure(header, team, lambda: read_patiently(header.path, own_checksums))
    if wrong := [name for name in found if found[name] != header.checksums[name]]:
        raise shared(DamagedFileError(header.path, f"the checksum of {wrong[0]} is wrong"))


def read_arrays(header: Header, layout: Layout, state: State, fields: Mapping[str, Array]) -> None:
    """Of a checkpoint that has been verified."""
    datasets = _datasets(layout, state, fields)

    def fill() -> dict[str, int]:
        failure = DeferredFailure()

        def read(name: str, piece: Block) -> NDArray:
            values = np.zeros(block_shape(piece), datasets[name].dtype)
            failure.attempt(
                read_patiently, header.path, lambda file: file[name].read_direct(values, piece)
            )
            return values

        # A rank that runs out of memory here cannot go on trading, and the others would wait.
        with layout.team.never_hanging():
            for name, item in datasets.items():
                scatter_pieces(item, functools.partial(read, name))
        failure.raise_now()
        return _own_checksums(datasets)

    if _read_until_sure(header, layout.team, fill) != header.checksums:
        raise shared(_unsteady(header.path, layout.team))


def _read_until_sure(
    header: Header, team: Team, read: Callable[[], dict[str, int]]
) -> dict[str, int]:
    """The checksums that `read` finds, once they are right or have come out the same twice."""
    earlier = None
    for _ in range(_MOST_READINGS):
        damage, own = None, {}
        with team.together():
            try:
                own = read()
            except DamagedFileError as error:
                damage = error
        sees_damage_everywhere = not team.max(damage is None)
        with team.together():
            if damage is not None and sees_damage_everywhere:
                raise damage
            if damage is not None:
                cause = f"other ranks can open it, but here {damage.cause}"
                raise UnreadableFileError(header.path, cause, socket.gethostname())
        found = _summed(team, own)
        if found in (header.checksums, earlier):
            return found
        earlier = found
    raise shared(_unsteady(header.path, team))


def _unsteady(path: Path, team: Team) -> UnreadableFileError:
    hosts = sorted(set(team.comm.allgather(socket.gethostname())))
    return UnreadableFileError(path, "it reads differently each time", " or ".join(hosts[:8]))
