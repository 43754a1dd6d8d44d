"""Starting fields. Each gives the same numbers however the grid is divided."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qce_mpi.algebra.graph import evaluate
from qce_mpi.algebra.parser import parse
from qce_mpi.errors import InputError
from qce_mpi.job.physics import constants_of
from qce_mpi.job.schema import Job
from qce_mpi.simulation.droplets import droplet_field
from qce_mpi.spectral.grid import Array, Block, Grid, block_shape
from qce_mpi.spectral.layout import Layout, along, row_chunks
from qce_mpi.spectral.resample import resampled_block
from qce_mpi.storage.fields import FieldFile, open_field

_SAMPLE_POINTS = 2**16

Given = Callable[..., Any] | NDArray


def given_block(given: Given, layout: Layout) -> Array:
    """From a script's function of the coordinates, or its array of the whole field."""
    if callable(given):
        return np.broadcast_to(np.asarray(given(*layout.coordinates()), float), layout.shape)
    if np.shape(given) != layout.grid.shape:
        raise InputError(
            f"initial has shape {np.shape(given)}, but the grid has shape {layout.grid.shape}. "
            "Give the whole field, or a function of the coordinates."
        )
    return np.asarray(np.asarray(given)[layout.block], float)


def initial_block(job: Job, grid: Grid, block: Block) -> Array:
    if job.initial.kind == "file":
        with opened_start(job) as file:
            return block_from_file(file, grid, block)
    if job.initial.kind == "droplets":
        return droplet_field(job.initial, grid, block)
    keys = job.initial.model_dump()
    field = np.empty(block_shape(block))
    for rows in row_chunks(field.shape):
        part = (slice(block[0].start + rows.start, block[0].start + rows.stop), *block[1:])
        points = [along(axis, grid.ndim, grid.points(axis)[own]) for axis, own in enumerate(part)]
        if keys["kind"] == "random":
            field[rows] = keys["mean"] + _noise(keys, grid, part)
        else:
            field[rows] = _expression(job, points)
    return field


def initial_sample(job: Job, grid: Grid) -> Array:
    """The start at a few points all over the box, at little cost for any grid."""
    side = round(_SAMPLE_POINTS ** (1 / grid.ndim))
    if job.initial.kind == "file":
        with opened_start(job) as file:
            return file.read(tuple(slice(0, n, -(-n // side)) for n in file.shape))
    coarse = Grid(tuple(min(n, side) for n in grid.shape), grid.length, grid.periodic)
    return initial_block(job, coarse, tuple(slice(0, n) for n in coarse.shape))


def block_from_file(file: FieldFile, grid: Grid, block: Block) -> Array:
    if file.shape == grid.shape:
        return file.read(block)
    planes = tuple(slice(0, n) for n in file.shape[1:])
    return resampled_block(lambda rows: file.read((rows, *planes)), file.shape, grid, block)


@contextmanager
def opened_start(job: Job) -> Iterator[FieldFile]:
    keys, grid = job.initial.model_dump(), job.grid.build()
    path = Path(keys["path"])
    with open_field(path, keys["dataset"], keys["range"], keys["transpose"]) as file:
        same_axes = len(file.shape) == grid.ndim
        if file.shape != grid.shape and not (same_axes and keys["resample"] and all(file.shape)):
            remedy = f"Set grid.shape = {list(file.shape)}"
            if same_axes:
                remedy += ", or initial.resample = true to interpolate"
            if file.shape == grid.shape[::-1]:
                flipped = "false" if keys["transpose"] else "true"
                remedy = f"It looks transposed, axis 0 being x: set initial.transpose = {flipped}"
            elif file.shape == (*grid.shape, 2):
                remedy = "Keep only the column of values, with points as its decimal marks"
            raise InputError(
                f"{path} has shape {file.shape}, but the grid has shape {grid.shape}. {remedy}."
            )
        yield file


def _noise(keys: dict[str, Any], grid: Grid, block: Block) -> Array:
    """Uniform noise is that of NumPy's default_rng(seed).uniform on the whole grid."""
    is_uniform, amplitude = keys["distribution"] == "uniform", keys["amplitude"]
    draws = 1 if is_uniform else 2
    values = np.empty((*block_shape(block), draws))
    # A block is one run of the global stream, or on pencils one run for each x.
    is_one_run = block_shape(block)[1:] == grid.shape[1:]
    for index, run in enumerate(values[None] if is_one_run else values):
        corner = [block[0].start + index, *(part.start for part in block[1:])]
        stream = np.random.PCG64(keys["seed"])
        stream.advance(draws * int(np.ravel_multi_index(corner, grid.shape)))
        np.random.Generator(stream).random(out=run)
    if is_uniform:
        noise: Array = -amplitude + 2 * amplitude * values[..., 0]
    else:  # Box-Muller: NumPy's own normal draws a varying count of numbers, so cannot skip ahead
        radius = np.sqrt(-2 * np.log1p(-values[..., 0]))
        noise = amplitude * radius * np.cos(2 * np.pi * values[..., 1])
    return noise


def _expression(job: Job, points: list[Array]) -> Array:
    names = "xyz"[: len(points)]
    text, label = str(job.initial.expression), "initial.expression"
    formula = parse(text, list(names), constants_of(job.model), label=label)
    values: Array = evaluate(formula, **dict(zip(names, points, strict=True)))
    if not np.isfinite(values).all():
        values, *spread = np.broadcast_arrays(values, *points)
        first = np.argmin(np.isfinite(values))
        place = ", ".join(f"{n} = {x.flat[first]:g}" for n, x in zip(names, spread, strict=True))
        raise InputError(f"{label} is NaN or infinite at {place}. Make it finite in the whole box.")
    return values
