"""CSV files that grow by whole rows, each beginning with its step."""

import contextlib
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from qce_mpi.storage.folder import RunFolder
from qce_mpi.storage.text import replace_text, writing


class Table:
    def __init__(self, path: Path, columns: Sequence[str], last_step: int) -> None:
        """Open for appending, without the rows after `last_step`, which will be written again."""
        self.path = path
        header = (",".join(columns) + "\n").encode()
        with writing(path):
            kept = _length_through(path, header, last_step) if path.exists() else 0
            if kept is None:
                RunFolder(path.parent).set_aside(path)  # edited: keep it, and start anew
            self._file = path.open("ab")
            self._file.truncate(kept or 0)
            self._file.write(b"" if kept else header)
            self._file.flush()

    def append(self, rows: Iterable[Sequence[float]]) -> None:
        with writing(self.path):
            self._file.write("".join(",".join(map(str, row)) + "\n" for row in rows).encode())
            self._file.flush()

    def sync(self) -> None:
        with writing(self.path):
            os.fsync(self._file.fileno())

    def close(self) -> None:
        with contextlib.suppress(OSError):  # a failed append has been reported already
            self._file.close()


def _length_through(path: Path, header: bytes, last_step: int) -> int | None:
    """The bytes up to the last whole row of that step or an earlier one; None if not our table."""
    with path.open("rb") as file:
        first = file.readline()
        if first != header:
            return 0 if header.startswith(first) else None
        kept = position = len(first)
        for line in file:
            position += len(line)
            step, comma, _ = line.partition(b",")
            if comma and line.endswith(b"\n") and step.isdigit() and int(step) <= last_step:
                kept = position
        return kept


def read_table(path: Path) -> dict[str, NDArray[np.float64]]:
    """The whole rows so far, by column; nothing if there are none."""
    lines = path.read_text(errors="replace").split("\n")[:-1] if path.exists() else []
    if len(lines) < 2:
        return {}
    values = np.loadtxt(lines[1:], delimiter=",", ndmin=2)
    return dict(zip(lines[0].split(","), values.T, strict=True))


def export_free_energy(folder: RunFolder) -> None:
    """The table that PFHub asks for."""
    table = read_table(folder.diagnostics)
    rows = zip(table["time"].tolist(), table["energy"].tolist(), strict=True) if table else ()
    replace_text(folder.free_energy, "time,free_energy\n" + "".join(f"{t},{e}\n" for t, e in rows))
