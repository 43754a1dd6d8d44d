"""What five fields, and each further term, make of an iteration's time."""

import statistics
from typing import Any

from benchmarks.harness import on_ranks, save
from benchmarks.stepping import WAVES

OTHERS = [f"e{n}" for n in range(1, 5)]
FIVE = {
    "fields": {"u": {}}
    | {
        name: {
            "conserved": False,
            "initial": {"kind": "expression", "expression": f"{WAVES}*0.{n + 5}"},
        }
        for n, name in enumerate(OTHERS)
    },
    "model.energy": "(u^2 - 1)^2/4 + grad2(u)/2 + "
    + " + ".join(f"({e}^2 - 1)^2/4 + grad2({e})/2 + 0.05*({e}*u)^2" for e in OTHERS),
}
CUBIC = {"c11": 250, "c12": 150, "c44": 100}
CASES: dict[str, dict[str, Any]] = {
    "one field": {},
    "five fields": FIVE,
    "linear misfit": {"model.elasticity": CUBIC | {"misfit": "0.02*u"}},
    "cubic misfit": {"model.elasticity": CUBIC | {"misfit": "0.02*u^3"}},
    "noise": {"noise.temperature": 1e-5},
    "order 4": {"time.order": 4},
}
ROUNDS = 9


def summary(seconds: list[float], of_one_field: list[float]) -> dict[str, Any]:
    """Ratios are taken within a round, since the machine's speed drifts between rounds."""
    ratios = [own / plain for own, plain in zip(seconds, of_one_field, strict=True)]
    return {
        "seconds": statistics.median(seconds),
        "ratio": statistics.median(ratios),
        "ratio_by_round": ratios,
    }


if __name__ == "__main__":
    seconds: dict[str, list[float]] = {name: [] for name in CASES}
    for _ in range(ROUNDS):
        for name, keys in CASES.items():
            seconds[name].append(
                on_ranks("stepping", {"grid.shape": [1024, 1024]} | keys, 12)["seconds"]
            )
    save("fields", {name: summary(own, seconds["one field"]) for name, own in seconds.items()})
