"""An iteration by each way of exchanging: a shared window, and messages by memory and by TCP."""

import statistics

from benchmarks.harness import on_ranks, save

SHAPES = {60: [512, 512], 8: [128, 128, 128]}  # by the steps that are timed
LOOPBACK = {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self,tcp", "OMPI_MCA_btl_tcp_if_include": "lo"}
WAYS = {"window": ("auto", {}), "messages": ("messages", {}), "TCP": ("messages", LOOPBACK)}
ROUNDS = 3


def compare(steps: int, shape: list[int]) -> dict[str, object]:
    seconds: dict[str, list[float]] = {way: [] for way in WAYS}
    for _ in range(ROUNDS):
        for way, (exchange, environment) in WAYS.items():
            keys = {"grid.shape": shape, "parallel.exchange": exchange}
            seconds[way].append(on_ranks("stepping", keys, steps, **environment)["seconds"])
    return {"shape": shape, "seconds": {way: statistics.median(s) for way, s in seconds.items()}}


if __name__ == "__main__":
    save("exchange", [compare(*item) for item in SHAPES.items()])
