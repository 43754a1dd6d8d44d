"""This module splits the wall time between the kinds of work."""

from array import array
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

KINDS = ("transforms", "exchange", "kernels", "reductions", "output", "other")


class Stopwatch:
    """This accumulates the time spent on each kind of work.

    Compiled code times itself, and adds its nanoseconds to the counter at `address_of(kind)`.
    """

    def __init__(self) -> None:
        self._compiled = array("q", [0] * len(KINDS))
        self.reset()

    def reset(self) -> None:
        self._compiled[:] = array("q", [0] * len(KINDS))
        self._charged = dict.fromkeys(KINDS, 0.0)
        self._last = perf_counter()

    def address_of(self, kind: str) -> int:
        return self._compiled.buffer_info()[0] + self._compiled.itemsize * KINDS.index(kind)

    def charge(self, kind: str) -> None:
        """Charge to `kind` the time since the last call, less what compiled code has counted."""
        now = perf_counter() - 1e-9 * sum(self._compiled)
        self._charged[kind] += now - self._last
        self._last = now

    @contextmanager
    def all_as(self, kind: str) -> Iterator[None]:
        """Charge all the time within to `kind`, as for an output's transforms and reductions."""
        self.charge("other")
        compiled, charged, last = self._compiled[:], dict(self._charged), self._last
        try:
            yield
        finally:
            self._compiled[:], self._charged, self._last = compiled, charged, last
            self.charge(kind)

    @property
    def seconds(self) -> dict[str, float]:
        compiled = zip(KINDS, self._compiled, strict=True)
        return {kind: self._charged[kind] + 1e-9 * spent for kind, spent in compiled}
