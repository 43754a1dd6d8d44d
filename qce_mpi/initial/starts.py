"""This module builds the initial fields, with the same numbers however the grid is divided."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qce_mpi.algebra.graph import Node, evaluate
from qce_mpi.errors import InputError
from qce_mpi.initial.droplets import droplet_field
from qce_mpi.job.physics import start_formula, vocabulary_of
from qce_mpi.job.schema import Job, Start, starts_of
from qce_mpi.model.fields import AXES
from qce_mpi.spectral.blocks import whole
from qce_mpi.spectral.grid import Array, Block, Grid, block_shape
from qce_mpi.spectral.layout import Layout, row_chunks
from qce_mpi.spectral.resample import resampled_block
from qce_mpi.storage.fields import FieldFile, Request, open_field

_SAMPLE_POINTS = 2**16

Given = Callable[..., Any] | NDArray


def given_block(given: Given, layout: Layout) -> Array:
    """Return this rank's block of a script's function of the coordinates, or of its array."""
    if callable(given):
        return np.broadcast_to(np.asarray(given(*layout.coordinates()), float), layout.shape)
    if np.shape(given) != layout.grid.shape:
        raise InputError(
            f"initial has shape {np.shape(given)}, but the grid has shape {layout.grid.shape}. "
            "Give the whole field, or a function of the coordinates."
        )
    return np.asarray(np.asarray(given)[layout.block], float)


def initial_block(job: Job, start: Start, grid: Grid, block: Block) -> Array:
    """Return one block of a field's start, before any blur or added noise."""
    keys = start.keys
    if keys.kind == "file":
        with opened_start(job, start) as file:
            return block_from_file(file, grid, block)
    if keys.kind == "droplets":
        return droplet_field(keys, grid, block)
    field = np.empty(block_shape(block))
    formula = None if keys.kind == "random" else start_formula(start, vocabulary_of(job))
    for rows, part in _in_parts(block):
        if formula is None:
            noise = _noise(grid, part, start.seed, keys.amplitude or 0.0, keys.distribution)
            field[rows] = (keys.mean or 0.0) + noise
        else:
            field[rows] = _expression(formula, f"{start.label}.expression", grid, part)
    return field


def add_noise(field: Array, start: Start, grid: Grid, block: Block) -> None:
    if not start.keys.noise:
        return
    # A random start has used up the seed's first stream, so its noise needs another.
    seed = [*np.ravel(start.seed).tolist(), 0, 1] if start.keys.kind == "random" else start.seed
    for rows, part in _in_parts(block):
        field[rows] += _noise(grid, part, seed, start.keys.noise, "uniform")


def _in_parts(block: Block) -> Iterator[tuple[slice, Block]]:
    for rows in row_chunks(block_shape(block)):
        yield rows, (slice(block[0].start + rows.start, block[0].start + rows.stop), *block[1:])


def sample_grid(grid: Grid) -> Grid:
    side = round(_SAMPLE_POINTS ** (1 / grid.ndim))
    return dataclasses.replace(grid, shape=tuple(min(n, side) for n in grid.shape))


def initial_samples(job: Job, grid: Grid) -> dict[str, Array]:
    """Return each start at a few points all over the box, at little cost for any grid."""
    samples = {}
    coarse = sample_grid(grid)
    side = max(coarse.shape)
    for start in starts_of(job):
        if start.keys.kind == "file":
            with opened_start(job, start) as file:
                sample = file.read(tuple(slice(0, n, -(-n // side)) for n in file.shape))
            pairs = zip(sample.shape, coarse.shape, strict=True)
            sample = sample[np.ix_(*(np.arange(wanted) * has // wanted for has, wanted in pairs))]
        else:
            sample = initial_block(job, start, coarse, whole(coarse.shape))
        add_noise(sample, start, coarse, whole(coarse.shape))
        samples[start.field] = sample
    return samples


def block_from_file(file: FieldFile, grid: Grid, block: Block) -> Array:
    if file.shape == grid.shape:
        return file.read(block)
    planes = whole(file.shape[1:])
    return resampled_block(lambda rows: file.read((rows, *planes)), file.shape, grid, block)


@contextmanager
def opened_start(job: Job, start: Start) -> Iterator[FieldFile]:
    keys = start.keys
    grid = job.grid.build()
    path = Path(keys.path or "")
    request = Request(
        field=start.field,
        dataset=keys.dataset,
        range=keys.range,
        levels=keys.levels,
        transpose=bool(keys.transpose),
        dtype=keys.dtype,
        shape=keys.shape or grid.shape[:: -1 if keys.transpose else 1],
    )
    with open_field(path, request) as file:
        same_axes = len(file.shape) == grid.ndim
        if file.shape != grid.shape and not (same_axes and keys.resample and all(file.shape)):
            remedy = f"Set grid.shape = {list(file.shape)}"
            if same_axes:
                remedy += ", or initial.resample = true to interpolate"
            if file.shape == grid.shape[::-1]:
                flipped = "false" if keys.transpose else "true"
                remedy = f"It looks transposed, axis 0 being x: set initial.transpose = {flipped}"
            elif file.shape == (*grid.shape, 2):
                remedy = "Keep only the column of values, with points as its decimal marks"
            raise InputError(
                f"{path} has shape {file.shape}, but the grid has shape {grid.shape}. {remedy}."
            )
        yield file


def _noise(
    grid: Grid, block: Block, seed: int | Sequence[int], amplitude: float, distribution: str | None
) -> Array:
    """Return one block of a random field that does not depend on how the grid is divided.

    Uniform noise is that of NumPy's default_rng(seed).uniform on the whole grid. Normal noise uses
    the Box-Muller transform, since NumPy's own method draws a varying count of numbers, and so
    cannot skip ahead.
    """
    is_uniform = distribution == "uniform"
    draws = 1 if is_uniform else 2
    values = np.empty((*block_shape(block), draws))
    # A block is one run of the global stream, or on pencils one run for each x.
    is_one_run = block_shape(block)[1:] == grid.shape[1:]
    for index, run in enumerate(values[None] if is_one_run else values):
        corner = [block[0].start + index, *(part.start for part in block[1:])]
        stream = np.random.PCG64(seed)
        stream.advance(draws * int(np.ravel_multi_index(corner, grid.shape)))
        np.random.Generator(stream).random(out=run)
    if is_uniform:
        noise: Array = -amplitude + 2 * amplitude * values[..., 0]
    else:
        radius = np.sqrt(-2 * np.log1p(-values[..., 0]))
        noise = amplitude * radius * np.cos(2 * np.pi * values[..., 1])
    return noise


def _expression(formula: Node, label: str, grid: Grid, block: Block) -> Array:
    names = AXES[: grid.ndim]
    points = grid.coordinates(block)
    values: Array = evaluate(formula, **dict(zip(names, points, strict=True)))
    if not np.isfinite(values).all():
        values, *spread = np.broadcast_arrays(values, *points)
        first = np.argmin(np.isfinite(values))
        point = ", ".join(f"{n} = {x.flat[first]:g}" for n, x in zip(names, spread, strict=True))
        raise InputError(f"{label} is NaN or infinite at {point}. Make it finite in the whole box.")
    return values
