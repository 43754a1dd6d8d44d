"""This module holds the `sweep` command."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from qce_mpi.cli.display import Lines
from qce_mpi.cli.running import command_session
from qce_mpi.errors import RESUMABLE, InputError
from qce_mpi.job.overrides import parse_assignments
from qce_mpi.storage.text import printable


def sweep(arguments: Namespace) -> int:
    from qce_mpi.studies.sweep import planned, run_sweep

    with command_session(arguments) as launch:
        home = Path(arguments.out)
        launch.display = Lines()
        points = launch.team.on_root(
            lambda: planned(
                arguments.job, _varied(arguments.vary), parse_assignments(arguments.set), home
            )
        )
        result = run_sweep(points, home, launch, arguments.ranks, arguments.batch, arguments.task)
    if launch.team.is_root:
        launch.display.message(_summary(result))
    rows = result.get("runs", [])
    if arguments.task is not None:
        rows = rows[arguments.task : arguments.task + 1]
    states = {row["state"] for row in rows}
    return 1 if "failed" in states else RESUMABLE if states - {"finished"} else 0


def _varied(assignments: list[str]) -> dict[str, list[Any]]:
    varied = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not (equals and key.strip() and text.strip()) or key.strip() in varied:
            raise InputError(f"--vary {assignment!r} is not KEY=V1,V2,... for a new key. Mend it.")
        overrides = (parse_assignments([f"{key}={part}"]) for part in _split(text) if part.strip())
        varied[key.strip()] = [override[key.strip()] for override in overrides]
    return varied


def _split(text: str) -> list[str]:
    """Split the text at the commas that are not within brackets or quotes."""
    parts = [""]
    depth = 0
    quote = ""
    for character in text:
        if quote or character in "\"'":
            quote = "" if character == quote else quote or character
        else:
            depth += (character in "([{") - (character in ")]}")
        if character == "," and not (depth > 0 or quote):
            parts.append("")
        else:
            parts[-1] += character
    return parts


def _summary(result: dict[str, Any]) -> str:
    if "script" in result:
        return f"wrote {result['script']}. Check its time limit and account, and submit it."
    states = [row["state"] for row in result["runs"]]
    lines = [", ".join(f"{states.count(state)} {state}" for state in dict.fromkeys(states))]
    lines += [
        f"{row['run']}: {row['reason']}" for row in result["runs"] if row["state"] == "failed"
    ]
    lines += [f"warning: {text}" for text in result["warnings"]]
    lines += [f"wrote {result[name]}" for name in ("table", "page") if result[name]]
    return printable("\n".join(lines))
