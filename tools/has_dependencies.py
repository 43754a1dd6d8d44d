"""Prints this Python's prefix if it has every dependency in a version that will do, or fails."""

import re
import sys
import tomllib
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path


def numbers(text: str) -> list[int]:
    return [int(part) for part in re.findall(r"\d+", text)[:3]]


project = tomllib.loads(Path(__file__).parents[1].joinpath("pyproject.toml").read_text())["project"]
for requirement in project["dependencies"]:
    name, _, lowest = requirement.partition(">=")
    try:
        if numbers(version(name)) < numbers(lowest):
            sys.exit(f"{name} is older than {lowest}")
    except PackageNotFoundError:
        sys.exit(f"{name} is missing")
print(sys.prefix)
