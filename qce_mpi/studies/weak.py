"""Grows a job's box with the ranks, for weak scaling."""

from collections.abc import Sequence
from typing import Any

from qce_mpi.job.reading import load_job
from qce_mpi.job.schema import Job, starts_of


def weak_shape(shape: Sequence[int], growth: float) -> list[int]:
    """With `growth` times the points: whole factors go to the shortest axes, the rest to one."""
    grown, factor = list(shape), 2
    while growth > 1 + 1e-9:
        if abs(growth - round(growth)) > 1e-9:
            share = 2.0 if growth > 2 else growth
        else:
            while round(growth) % factor:
                factor += 1
            share = factor
        axis = min(range(len(shape)), key=lambda axis: grown[axis] / shape[axis])
        grown[axis], growth = round(grown[axis] * share), growth / share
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
