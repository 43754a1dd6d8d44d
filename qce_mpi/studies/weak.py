"""This module grows a job's box with the number of ranks, for weak scaling."""

from collections.abc import Sequence
from typing import Any

from qce_mpi.job.reading import load_job
from qce_mpi.job.schema import Job, starts_of


def weak_shape(shape: Sequence[int], growth: float) -> list[int]:
    """Return a shape with `growth` times as many points.

    Each factor of `growth` in turn goes to the axis that has grown least so far. A whole number is
    split into primes, and any other into twos and a remainder.
    """
    grown = list(shape)
    prime = 2
    while growth > 1 + 1e-9:
        if abs(growth - round(growth)) > 1e-9:
            factor = 2.0 if growth > 2 else growth
        else:
            while round(growth) % prime:
                prime += 1
            factor = prime
        axis = min(range(len(shape)), key=lambda axis: grown[axis] / shape[axis])
        grown[axis] = round(grown[axis] * factor)
        growth /= factor
    return grown


def grown_job(job: Job, growth: float) -> Job:
    shape = weak_shape(job.grid.shape, growth)
    spacing = job.grid.build().spacing
    changes: dict[str, Any] = {
        "grid.shape": shape,
        "grid.length": [n * h for n, h in zip(shape, spacing, strict=True)],
    }
    for start in starts_of(job):
        if start.keys.path is not None:
            changes[f"{start.label}.resample"] = True
        if start.keys.dtype is not None and start.keys.shape is None:
            changes[f"{start.label}.shape"] = job.grid.shape[:: -1 if start.keys.transpose else 1]
    return load_job(job, changes)
