"""This module reads the rows of model.tables.

The job keeps the rows, so a run never needs the files again.
"""

from pathlib import Path
from typing import Any

import numpy as np

from qce_mpi.errors import InputError
from qce_mpi.storage.delimited import DelimitedText
from qce_mpi.storage.kinds import TEXT, kind_of

MOST_ROWS = 10_000
_LARGEST_FILE = 2**22


def path_to_read(table: Any) -> str | None:
    """Return the path of an unchecked table, or None if it has none or already holds its rows."""
    path = table
    if isinstance(table, dict):
        path = table.get("path")
        if "x" in table and table.get("read_from", path) == path:
            return None
    return str(path) if isinstance(path, str | Path) else None


def read_rows(path: Path, label: str) -> dict[str, Any]:
    """Return the keys of the table in a file, with its rows sorted and without repeats."""
    try:
        if path.stat().st_size > _LARGEST_FILE or not path.is_file():
            raise InputError(
                f"{path} is no file within the limit of {_LARGEST_FILE >> 20} MiB for a table. "
                f"Export at most {MOST_ROWS} rows."
            )
        if (kind := kind_of(path)) is not TEXT:
            raise InputError(f"{path} is {kind.name}. Save the table as text, such as CSV.")
        text = DelimitedText(path)
        text.refuse_numbered_header()
        if text.shape[1] != 2:
            columns = f"{text.shape[1]} {'columns' if text.shape[1] > 1 else 'column'}"
            raise InputError(f"{path} has {columns}. Keep two: the argument, and the value.")
        if text.shape[0] > MOST_ROWS:
            raise InputError(
                f"{path} has {text.shape[0]} rows, and the limit is {MOST_ROWS}. Thin it."
            )
        x, y = np.unique(text[:, :], axis=0).T
    except OSError as error:
        raise InputError(
            f"{label}: {path} cannot be read: {error.strerror}. Check the path."
        ) from None
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
    return {"path": str(path), "read_from": str(path), "x": x.tolist(), "y": y.tolist()}


def check_rows(x: list[float], y: list[float]) -> None:
    if not 3 <= len(x) == len(y) <= MOST_ROWS:
        raise ValueError(f"a table needs 3 to {MOST_ROWS} rows, each with an x and a y.")
    if not (is_finite := np.isfinite([x, y]).all(axis=0)).all():
        row = int(np.argmin(is_finite))
        raise ValueError(f"the row {x[row]:g}, {y[row]:g} is not finite. Remove it.")
    if not (rises := np.diff(x) > 1e-13 * (max(x) - min(x))).all():
        row = int(np.argmin(rises))
        raise ValueError(
            f"the argument {x[row]:g} is followed by {x[row + 1]:g}, with the values {y[row]:g} "
            f"and {y[row + 1]:g}. Keep one curve, such as that of one phase, with rising arguments."
        )
