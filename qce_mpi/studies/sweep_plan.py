"""This module plans a sweep's runs, and keeps them in sweep.json for later calls and job arrays."""

import hashlib
import itertools
import json
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from qce_mpi.errors import InputError
from qce_mpi.job.reading import JobSource, load_job
from qce_mpi.job.values import as_list
from qce_mpi.storage.text import replace_text, writing

MOST_RUNS = 10_000
_LONGEST_NAME = 100


class Point(NamedTuple):
    folder: str
    values: dict[str, str]  # by key, as text
    job: str | None  # TOML; None if the values make no job
    refusal: str | None


def plan_points(
    source: JobSource, vary: Mapping[str, Sequence[Any]], overrides: Mapping[str, Any]
) -> list[Point]:
    choices = {key: list({_text(v): v for v in as_list(vary[key])}.values()) for key in vary}
    if not 0 < (count := math.prod(map(len, choices.values()))) <= MOST_RUNS:
        raise InputError(f"That makes {count} runs. Give values for 1 to {MOST_RUNS}.")
    points = []
    for combination in itertools.product(*choices.values()):
        changes = dict(zip(choices, combination, strict=True))
        values = {key: _text(value) for key, value in changes.items()}
        job = refusal = None
        try:
            job = load_job(source, {**overrides, **changes}).to_toml()
        except InputError as error:
            refusal = str(error)
        points.append(Point(_folder_name(values), values, job, refusal))
    if all(point.job is None for point in points):
        raise InputError(str(points[0].refusal))
    return points


def _text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, default=str)


def _folder_name(values: Mapping[str, str]) -> str:
    """Return a folder name of plain characters for these values.

    A digest is appended where names could collide, because characters were lost or only their case
    differs.
    """
    whole = ",".join(f"{key}={value}" for key, value in values.items())
    plain = re.sub(r"[^\w.=,+-]+", "_", whole, flags=re.ASCII).lstrip(".-")[:_LONGEST_NAME]
    if plain == whole and all(v == v.lower() and not set(v) & set(",=") for v in values.values()):
        return plain
    return f"{plain}~{hashlib.sha256(json.dumps(values).encode()).hexdigest()[:8]}"


def write_plan(home: Path, points: list[Point]) -> None:
    with writing(home):
        home.mkdir(parents=True, exist_ok=True)
    items = [point._asdict() for point in points]
    replace_text(home / "sweep.json", json.dumps({"format_version": 1, "runs": items}, indent=1))


def read_plan(home: Path) -> list[Point]:
    try:
        items = json.loads((home / "sweep.json").read_text(encoding="utf-8"))["runs"]
        return [
            Point(_folder_name(i["values"]), i["values"], i["job"], i["refusal"]) for i in items
        ]
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{home} holds no sweep. Give a job and --vary KEY=V1,V2.") from None
