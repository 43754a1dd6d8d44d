"""Keeps named sums and minima that kernels accumulate, and makes them global in one reduction."""

from collections.abc import Callable, Hashable, Iterable

import numpy as np

from qce_mpi.spectral.grid import Array


class Reductions:
    """`reduce` combines the ranks' values, and `identity` is what each cell starts from."""

    def __init__(
        self, names: Iterable[Hashable], reduce: Callable[[Array], Array], identity: float = 0.0
    ) -> None:
        self._indices = {name: index for index, name in enumerate(dict.fromkeys(names))}
        self._values = np.full(len(self._indices), identity)
        self._reduce, self._identity = reduce, identity

    def __getitem__(self, name: Hashable) -> Array:
        """Return the cell in which a kernel accumulates."""
        return self._values[self._indices[name] :][:1]

    def collect(self) -> dict[Hashable, float]:
        """Reduce over all ranks, and start again. With no names, nothing is sent."""
        results = self._reduce(self._values).tolist() if self._indices else []
        self._values[:] = self._identity
        return dict(zip(self._indices, results, strict=True))
