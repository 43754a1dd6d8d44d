"""Writes a block of more than 2 GiB from one rank by each writer, and reads it back."""

import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np

from qce_mpi.parallel.team import Team
from qce_mpi.spectral.grid import Grid
from qce_mpi.spectral.layout import Layout, row_chunks
from qce_mpi.storage.parallel import WriteOptions, has_parallel_hdf5
from qce_mpi.storage.snapshot import write_snapshot

layout = Layout(Grid((660,) * 3, (1.0,) * 3, (True,) * 3), Team())
field = np.arange(layout.grid.size, dtype=np.float64).reshape(layout.shape)
for writer in ["auto", "mpi-io"] + ["hdf5"] * has_parallel_hdf5():
    with tempfile.TemporaryDirectory() as folder:
        write_snapshot(Path(folder, "large.h5"), layout, {"u": field}, options=WriteOptions(writer))
        with h5py.File(Path(folder, "large.h5"), "r") as file:
            chunks = row_chunks(field.shape, 2**24)
            if not all(np.array_equal(file["u"][rows], field[rows]) for rows in chunks):
                sys.exit(f"{writer}: the file differs from the field")
    print(f"{writer}: {field.nbytes / 2**30:.2f} GiB written and read back")
