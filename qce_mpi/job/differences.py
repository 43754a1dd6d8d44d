"""Whether two jobs pose the same problem."""

from typing import Any

from qce_mpi.job.schema import Job, field_names


def physics_differences(first: Job, second: Job) -> list[str]:
    """The keys of the grid, the model, the fields, the starts and the noise that differ."""
    common = [name for name in first.fields if name in second.fields]
    ours, theirs = (_physics(job, common) for job in (first, second))
    return [key for key in ours | theirs if ours.get(key) != theirs.get(key)]


def _physics(job: Job, fields: list[str]) -> dict[str, Any]:
    """A project may move, so a start's file counts by its name, and a table by its rows."""
    data = job._in_numbers()
    tables = {key: data.get(key, {}) for key in ("grid", "model", "initial", "noise")}
    for name in fields:
        tables[f"fields.{name}"] = own = data["fields"][name]
        tables[f"fields.{name}.initial"] = own.pop("initial", {})
    for table in data["model"].get("tables", {}).values():
        table.pop("path", None)
        table.pop("read_from", None)
    found = {
        f"{label}.{key}": value.rpartition("/")[2] if key == "path" else value
        for label, table in tables.items()
        for key, value in table.items()
    }
    return found | {"fields": (field_names(job), bool(job.fields))}
