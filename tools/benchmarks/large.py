"""Large boxes: long steps against the default accuracy and ETDRK4.

With --release COMMIT, that commit's default runs too. Its figures are printed, and not saved.
"""

import argparse
import json
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import etdrk4
from benchmarks.harness import ROOT, on_ranks, save
from benchmarks.solution import LONG_STEPS, ours

CASES = {
    "2048^2 to 1e4": ([2048] * 2, [10, 100, 1000, 3000, 10_000]),
    "2048^2 to 1e5": ([2048] * 2, [10, 100, 1000, 3000, 10_000, 30_000, 100_000]),
    "192^3 to 3000": ([192] * 3, [10, 100, 1000, 3000]),
}
ETDRK4_DT = 5.0  # the longest that keeps its energy within 1% on 512^2
LATEST_DEFAULT = 1e4  # Beyond it, the default accuracy would take most of the time.


def etdrk4_seconds(shape: list[int], end: float) -> float:
    """From the cost of its first hundred steps."""
    sample = on_ranks("etdrk4", shape, ETDRK4_DT, [100 * etdrk4.EARLY_DT])["seconds"]
    steps = etdrk4.EARLY_END / etdrk4.EARLY_DT + (end - etdrk4.EARLY_END) / ETDRK4_DT
    return float(sample / 100 * steps)


def against(long: dict[str, Any], shape: list[int], times: list[int], tree: Path) -> dict[str, Any]:
    """A run at the default accuracy, with the long steps' largest relative differences from it."""
    ours([32] * len(shape), [100], tree=tree)  # a warm cache
    default = ours(shape, times, tree=tree)
    return default | {
        f"difference_of_{name}": float(np.max(np.abs(np.divide(long[name], default[name]) - 1)))
        for name in ("energies", "lengths")
    }


def compare(shape: list[int], times: list[int], release: Path | None) -> dict[str, Any]:
    ours([32] * len(shape), [100], LONG_STEPS)
    long = ours(shape, times, LONG_STEPS)
    found = {"statistics": long, "etdrk4_seconds": etdrk4_seconds(shape, times[-1])}
    if times[-1] <= LATEST_DEFAULT:
        found["default"] = against(long, shape, times, ROOT)
    print(json.dumps(found), flush=True)
    if release is not None:
        print("release", json.dumps(against(long, shape, times, release)), flush=True)
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", metavar="COMMIT")
    parser.add_argument("--cases", nargs="*", choices=CASES, default=list(CASES))
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if arguments.release:
            archive = subprocess.check_output(["git", "archive", arguments.release], cwd=ROOT)
            subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        release = Path(folder) if arguments.release else None
        save("large", {name: compare(*CASES[name], release) for name in arguments.cases})
