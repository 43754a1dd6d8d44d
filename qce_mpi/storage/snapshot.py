"""Snapshots: the fields at one time."""

import functools
from collections.abc import Mapping
from pathlib import Path

import h5py
import numpy as np

from qce_mpi.spectral.grid import Array, Grid
from qce_mpi.spectral.layout import Layout
from qce_mpi.storage.hdf5 import DamagedFileError, read_patiently
from qce_mpi.storage.names import stored_fields
from qce_mpi.storage.parallel import Distributed, write_collectively
from qce_mpi.storage.xdmf import add_reversed_views

FORMAT_VERSION = 2


def write_snapshot(
    path: Path,
    layout: Layout,
    fields: Mapping[str, Array],
    *,
    time: float = 0.0,
    step: int = 0,
    dtype: str = "float64",
    writer: str = "auto",
) -> None:
    grid = layout.grid
    attributes = {
        "format_version": FORMAT_VERSION,
        "time": time,
        "step": step,
        "length": np.array(grid.length),
        "periodic": np.array(grid.periodic, np.int8),
        "origin": np.array(grid.corner),
        "fields": np.bytes_(" ".join(fields).encode()),
    }
    datasets = {
        name: Distributed(grid.shape, layout.block, u, np.dtype(dtype))
        for name, u in fields.items()
    }
    add_views = functools.partial(add_reversed_views, fields=list(fields))
    write_collectively(path, layout.team, datasets, attributes, writer, add_views)


def snapshot_grid(path: Path) -> Grid | None:
    """None for a file that is no snapshot."""

    def read(file: h5py.File) -> Grid:
        periodic = tuple(map(bool, file.attrs["periodic"]))
        shape, origin = file[stored_fields(file)[0]].shape, tuple(file.attrs.get("origin", ()))
        return Grid(shape, tuple(file.attrs["length"].tolist()), periodic, origin)

    try:
        return read_patiently(path, read)
    except DamagedFileError:
        return None


def snapshot_contents(path: Path) -> tuple[float, list[str]]:
    """Its time, and the names of its fields."""
    return read_patiently(path, lambda file: (float(file.attrs["time"]), stored_fields(file)))
