"""This module saves a study's figure and its numbers side by side."""

import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from qce_mpi.report.drawing import png, save
from qce_mpi.storage.text import replace_text


def _as_data(value: Any) -> Any:
    """Convert a value to what JSON can hold. Arrays become lists, and NaN and infinity None."""
    if isinstance(value, dict):
        return {key: _as_data(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return _as_data(value.tolist())
    if isinstance(value, list | tuple):
        return [_as_data(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def finish_study(
    numbers: dict[str, Any], out: str | Path | None, name: str, draw: Callable[[Any], Figure]
) -> dict[str, Any]:
    """Return the numbers as JSON holds them. With `out`, also draw them and save both."""
    data: dict[str, Any] = _as_data(numbers)
    if out is not None:
        save_study(out, name, draw(data), data)
    return data


def save_study(out: str | Path, name: str, figure: Figure, numbers: dict[str, Any]) -> None:
    save(Path(out, f"{name}.png"), png(figure))
    replace_text(Path(out, f"{name}.json"), json.dumps(numbers) + "\n")
