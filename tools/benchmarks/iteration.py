"""An iteration against the fastest bare transform pair."""

import math
from typing import Any

from benchmarks.harness import RANKS, on_ranks, save

SQUARE, CUBE = [2048, 2048], [256, 256, 256]
FOURFOLD = {"model.anisotropy": "fourfold", "model.delta": 1.0}
# Each is a grid, the keys of all its rows, and those of each row by its name.
CASES: list[tuple[list[int], dict[str, Any], dict[str, dict[str, Any]]]] = [
    *(
        (
            shape,
            {},
            {
                "long steps": {"time.accuracy": "statistics"},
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
    ours, all_pairs, results = {name: [] for name in rows}, [], []
    for _ in range(ROUNDS):  # in turns, so that a noisy moment falls on all alike
        for name, own in rows.items():
            ours[name].append(on_ranks("stepping", keys | own, steps))
        all_pairs.append({} if len(keys) > 1 else on_ranks("pair", shape))
    pairs = {way: sorted(each[way] for each in all_pairs)[ROUNDS // 2] for way in all_pairs[0]}
    for name, runs in ours.items():
        middle = sorted(runs, key=lambda run: run["seconds"])[ROUNDS // 2]
        results.append(
            {
                "case": name,
                "shape": shape,
                **middle,
                "ns_a_point_and_core": 1e9 * RANKS * middle["seconds"] / math.prod(shape),
                "pair_seconds": pairs,
                "ours_over_fastest_pair": middle["seconds"] / min(pairs.values())
                if pairs
                else None,
            }
        )
    return results


if __name__ == "__main__":
    save("iteration", [row for case in CASES for row in compare(*case)])
