"""This module changes a job by dotted keys, as --set does."""

import tomllib
from collections.abc import Iterable, Mapping
from typing import Any

from qce_mpi.errors import InputError
from qce_mpi.job.values import canonical

_SCHEDULE_KINDS = ("every", "at", "per_decade", "steps", "wall")


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """Parse assignments of the form KEY=VALUE.

    VALUE is read as TOML, or else as a string. An empty VALUE restores the default.
    """
    overrides: dict[str, Any] = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals or not key:
            raise InputError(f"--set {assignment!r} is not KEY=VALUE. Write it as time.end=500.")
        try:
            overrides[key] = tomllib.loads(f"value = {text}")["value"] if text else None
        except (ValueError, RecursionError):
            overrides[key] = text
    return overrides


def normalised(table: Mapping[str, Any], parents: tuple[str, ...] = ()) -> dict[str, Any]:
    """Return the table with its keys in lower case. Names that the user chose stay as typed."""
    result: dict[str, Any] = {}
    for typed, value in table.items():
        key = _key(str(typed), parents)
        if key in result:
            raise InputError(
                f"{'.'.join((*parents, key))} is given twice, in two spellings. Remove one."
            )
        result[key] = _value(value, (*parents, key))
    return result


def _value(value: Any, path: tuple[str, ...]) -> Any:
    if path == ("model", "long_range") and isinstance(value, list):
        return [normalised(term, path) if isinstance(term, Mapping) else term for term in value]
    return normalised(value, path) if isinstance(value, Mapping) else value


def _key(typed: str, parents: tuple[str, ...]) -> str:
    match parents:
        case ("model", "constants" | "definitions" | "tables") | ("fields",):
            return typed
        case ("fields", _, "cross_mobility"):
            return typed
    return canonical(typed).replace("-", "_")


def key_path(dotted: str) -> tuple[str, ...]:
    path: tuple[str, ...] = ()
    for part in dotted.split("."):
        path += (_key(part, path),)
    return path


def with_overrides(data: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    result = _copied(dict(data))
    changes = {}
    for dotted, value in overrides.items():
        path = key_path(dotted)
        changes[path] = _value(value, path)
    for keys, value in changes.items():
        _drop_what_it_replaces(result, keys, value)
    for (*parents, leaf), value in changes.items():
        table = result
        for part in parents:
            table = table.setdefault(part, {})
            if not isinstance(table, dict):
                raise InputError(f"Cannot set {'.'.join((*parents, leaf))}: {part} is no table.")
        if value is None:
            table.pop(leaf, None)
        else:
            table[leaf] = value
    return result


def _copied(value: Any) -> Any:
    """Copy the tables and lists. On a long list of numbers this is much quicker than deepcopy."""
    if isinstance(value, dict):
        return {key: _copied(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_copied(item) for item in value]
    return value


def _drop_what_it_replaces(data: dict[str, Any], keys: tuple[str, ...], value: Any) -> None:
    """Remove the keys that lose their meaning with a new kind of start, step, schedule or table."""
    section = data.get(keys[0])
    if not isinstance(section, dict) or value is None:
        return
    if keys[0] == "fields" and isinstance(section.get(keys[1] if keys[2:] else ""), dict):
        _drop_what_it_replaces(section[keys[1]], keys[2:], value)
    elif keys == ("initial", "kind"):
        if canonical(str(value)) != canonical(str(section.get("kind", "random"))):
            section.clear()
    elif keys[:2] == ("model", "tables") and len(keys) == 4:
        _drop_old_rows(section.get("tables"), *keys[2:])
    elif keys == ("time", "tolerance"):
        section.pop("dt", None)
    elif keys[0] == "output" and len(keys) == 3 and keys[2] in _SCHEDULE_KINDS:
        schedule = section.get(keys[1])
        if isinstance(schedule, dict) and keys[2] not in schedule:
            for key in (*_SCHEDULE_KINDS, "start", "exact", "ends"):
                schedule.pop(key, None)


def _drop_old_rows(tables: Any, name: str, key: str) -> None:
    """Drop a table's rows when it gets a new path, and its path when it gets new rows."""
    if not isinstance(tables, dict):
        return
    if key == "path":
        tables.pop(name, None)
    elif key in ("x", "y") and isinstance(tables.get(name), dict):
        tables[name].pop("path", None)
        tables[name].pop("read_from", None)
