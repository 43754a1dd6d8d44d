"""Named sums that kernels add to, and that one reduction makes global."""

from collections.abc import Hashable, Iterable

import numpy as np

from qce_mpi.parallel.team import Team
from qce_mpi.spectral.grid import Array


class Sums:
    def __init__(self, names: Iterable[Hashable]) -> None:
        self._places = {name: place for place, name in enumerate(names)}
        self._values = np.zeros(len(self._places))

    def __getitem__(self, name: Hashable) -> Array:
        """The cell that a kernel adds to."""
        return self._values[self._places[name] :][:1]

    def __contains__(self, name: Hashable) -> bool:
        return name in self._places

    def collect(self, team: Team) -> dict[Hashable, float]:
        """The sums over all ranks. They then start again from zero."""
        totals = team.sum(self._values).tolist()
        self._values[:] = 0
        return dict(zip(self._places, totals, strict=True))


class Minima:
    """As `Sums`, for the least values that kernels find."""

    def __init__(self, names: Iterable[Hashable]) -> None:
        self._places = {name: place for place, name in enumerate(names)}
        self._values = np.full(len(self._places), np.inf)

    def __getitem__(self, name: Hashable) -> Array:
        return self._values[self._places[name] :][:1]

    def __contains__(self, name: Hashable) -> bool:
        return name in self._places

    def collect(self, team: Team) -> dict[Hashable, float]:
        if not self._places:  # Most models have none, and are spared the reduction.
            return {}
        lowest = (-team.max(-self._values)).tolist()
        self._values[:] = np.inf
        return dict(zip(self._places, lowest, strict=True))
