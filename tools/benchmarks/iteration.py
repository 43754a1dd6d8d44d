"""An iteration against the baseline's, and against the fastest bare transform pair."""

import math
import statistics
from typing import Any

from benchmarks.harness import RANKS, baseline_tree, on_ranks, save

SQUARE, CUBE = [2048, 2048], [256, 256, 256]
FOURFOLD = {"model.anisotropy": "fourfold", "model.delta": 1.0}
# Each is a grid, the keys of both sides, and ours alone by the name of the row.
CASES: list[tuple[list[int], dict[str, Any], dict[str, dict[str, Any]]]] = [
    *(
        (
            shape,
            {},
            {
                "double well": {},
                "without MKL": {"parallel.backend": "ducc0"},
                "in double precision": {"solver.precision": "double"},
            },
        )
        for shape in (SQUARE, CUBE)
    ),
    (SQUARE, FOURFOLD, {"fourfold": {}}),
    (SQUARE, {"model.potential": "flory-huggins"}, {"Flory-Huggins": {}}),
    (SQUARE, {"grid.boundary": "no-flux"}, {"between walls": {}}),
]
ROUNDS = 3


def compare(shape: list[int], keys: dict[str, Any], rows: dict[str, Any]) -> list[dict[str, Any]]:
    keys, steps = keys | {"grid.shape": shape}, 4 if shape is SQUARE else 2
    theirs, ours = [], {name: [] for name in rows}
    for _ in range(ROUNDS):  # in turns, so that a noisy moment falls on all alike
        theirs.append(on_ranks("stepping", keys, steps, tree=baseline_tree()))
        for name, own in rows.items():
            ours[name].append(on_ranks("stepping", keys | own, steps))
    pairs = {} if len(keys) > 1 else on_ranks("pair", shape)
    baseline, results = statistics.median(run["seconds"] for run in theirs), []
    for name, runs in ours.items():
        middle = sorted(runs, key=lambda run: run["seconds"])[ROUNDS // 2]
        results.append(
            {
                "case": name,
                "shape": shape,
                **middle,
                "ns_a_point_and_core": 1e9 * RANKS * middle["seconds"] / math.prod(shape),
                "baseline_seconds": baseline,
                "baseline_iterations_a_step": theirs[0]["iterations_a_step"],
                "baseline_over_ours": baseline / middle["seconds"],
                "pair_seconds": pairs,
                "ours_over_fastest_pair": middle["seconds"] / min(pairs.values())
                if pairs
                else None,
            }
        )
    return results


if __name__ == "__main__":
    save("iteration", [row for case in CASES for row in compare(*case)])
