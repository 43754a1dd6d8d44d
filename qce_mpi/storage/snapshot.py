"""Snapshots: one field each."""

from pathlib import Path

import h5py
import numpy as np

from qce_mpi.spectral.grid import Array, Grid
from qce_mpi.spectral.layout import Layout
from qce_mpi.storage.hdf5 import DamagedFileError, read_patiently
from qce_mpi.storage.parallel import Distributed, write_collectively
from qce_mpi.storage.xdmf import add_reversed_view

FORMAT_VERSION = 1


def write_snapshot(
    path: Path,
    layout: Layout,
    u: Array,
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
    }
    field = Distributed(grid.shape, layout.block, u, np.dtype(dtype))
    write_collectively(path, layout.team, {"u": field}, attributes, writer, add_reversed_view)


def snapshot_grid(path: Path) -> Grid | None:
    """None for a file that is no snapshot."""

    def read(file: h5py.File) -> Grid:
        periodic = tuple(map(bool, file.attrs["periodic"]))
        return Grid(file["u"].shape, tuple(file.attrs["length"].tolist()), periodic)

    try:
        return read_patiently(path, read)
    except DamagedFileError:
        return None


def snapshot_time(path: Path) -> float:
    return read_patiently(path, lambda file: float(file.attrs["time"]))
