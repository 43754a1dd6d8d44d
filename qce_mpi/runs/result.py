"""This module tells how a run ended, and reads what it wrote."""

from dataclasses import asdict, dataclass
from pathlib import Path

import h5py

from qce_mpi.errors import InputError
from qce_mpi.simulation.notebook import summary_html, thumbnail_index
from qce_mpi.spectral.grid import Array
from qce_mpi.storage.folder import RunFolder
from qce_mpi.storage.hdf5 import read_patiently
from qce_mpi.storage.names import stored_fields
from qce_mpi.storage.snapshot import snapshot_contents
from qce_mpi.storage.table import column_names, read_table


@dataclass(frozen=True)
class Result:
    """A result tells how a run ended.

    Its state is "finished", or "stopped" for `reason`, in which case the run can be resumed. Its
    tables and fields are read from the folder when they are asked for, by the rank that asks.
    """

    state: str
    reason: str
    folder: Path
    step: int
    time: float
    energy: float

    @property
    def diagnostics(self) -> dict[str, Array]:
        """Return the columns of diagnostics.csv."""
        return _columns(RunFolder(self.folder).diagnostics)

    @property
    def analysis(self) -> dict[str, Array]:
        """Return the columns of analysis.csv."""
        return _columns(RunFolder(self.folder).analysis)

    @property
    def snapshot_times(self) -> list[float]:
        return [snapshot_contents(path)[0] for path in RunFolder(self.folder).snapshots()]

    def fields(self, time: float | None = None) -> dict[str, Array]:
        """Return the whole fields by name: the last, or those of the snapshot nearest `time`."""
        return read_patiently(
            self._file(time), lambda file: {name: file[name][...] for name in stored_fields(file)}
        )

    def _file(self, time: float | None) -> Path:
        folder = RunFolder(self.folder)
        paths = folder.checkpoints()[-1:] if time is None else folder.snapshots()
        if not paths:
            raise InputError(f"{self.folder} has no such fields. Check its output.snapshots.")
        return min(paths, key=lambda path: abs(snapshot_contents(path)[0] - (time or 0)))

    def _repr_html_(self) -> str:
        def thumbnails(file: h5py.File) -> dict[str, Array]:
            return {n: file[n][thumbnail_index(file[n].shape)] for n in stored_fields(file)}

        paths = RunFolder(self.folder).checkpoints()
        return summary_html(asdict(self), read_patiently(paths[-1], thumbnails) if paths else {})


def _columns(path: Path) -> dict[str, Array]:
    return read_table(path, column_names(path)).columns
