"""Splits wall time between the kinds of work."""

from time import perf_counter

KINDS = ("transforms", "exchange", "kernels", "reductions", "output", "other")


class Stopwatch:
    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.seconds = dict.fromkeys(KINDS, 0.0)
        self._last = perf_counter()

    def charge(self, kind: str) -> None:
        """Book all the time since the previous call to `kind`."""
        now = perf_counter()
        self.seconds[kind] += now - self._last
        self._last = now
