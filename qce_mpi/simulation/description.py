"""A run in words: before it, for --dry-run and the log, and after it, where the time went."""

import platform
from collections.abc import Mapping

import ducc0
import h5py
import llvmlite
import mpi4py
import mpi4py_fft
import numpy as np

from qce_mpi.job.physics import build_model
from qce_mpi.job.schema import Job
from qce_mpi.model.model import Model
from qce_mpi.model.scales import Scales, find_scales
from qce_mpi.parallel.launcher import mpi_library
from qce_mpi.simulation import checks, memory
from qce_mpi.simulation.initial import initial_sample
from qce_mpi.spectral.decomposition import choose_process_grid, largest_block
from qce_mpi.storage.parallel import has_parallel_hdf5
from qce_mpi.version import __version__


def versions() -> str:
    libraries = (np, llvmlite, ducc0, mpi4py, mpi4py_fft, h5py)
    listed = ", ".join(f"{module.__name__} {module.__version__}" for module in libraries)
    return (
        f"qce_mpi {__version__}, Python {platform.python_version()}, {listed} "
        f"({'parallel' if has_parallel_hdf5() else 'serial'} HDF5), {mpi_library()}"
    )


def describe_run(job: Job, model: Model, scales: Scales, process_grid: tuple[int, int]) -> str:
    grid, (px, py) = job.grid.build(), process_grid
    layout = f"{px} x {py} pencils" if py > 1 else f"{px} slabs" if px > 1 else "one block"
    transforms = 2 * sum(model.sweeps(grid.periodic))
    need = memory.array_bytes(job, model, process_grid) + memory.PROCESS_BYTES
    steps = f"dt = {job.time.dt:g}" if job.time.dt else f"tolerance {job.time.tolerance:g}"
    lines = [
        f"job     {job.name}",
        f"grid    {' x '.join(map(str, grid.shape))} points on "
        f"{' x '.join(f'{length:g}' for length in grid.length)}, "
        f"{', '.join(job.grid.boundary) if len(set(grid.periodic)) > 1 else job.grid.boundary[0]}",
        f"ranks   {px * py} as {layout}, up to {largest_block(grid, process_grid):,} points each",
        f"memory  about {memory.in_words(need)} a rank",
        f"steps   to t = {job.time.end:g} with {steps}; {job.solver.method}, "
        f"{transforms} transforms an iteration ({job.parallel.backend})",
    ]
    return "\n".join(lines + [f"warning: {text}" for text in checks.run_warnings(job, scales)])


def dry_run(job: Job, ranks: int) -> str:
    """Checks a job for any number of ranks, without making its field."""
    grid = job.grid.build()
    checks.check_job(job)
    model = build_model(job.model, grid.ndim)
    process_grid = choose_process_grid(grid, ranks, job.parallel.process_grid)
    sample = initial_sample(job, grid)
    checks.check_start(model, sample, job.initial.kind)
    scales = find_scales(model, float(sample.mean()), float(sample.std()))
    checks.check_well_posed(scales)
    text = describe_run(job, model, scales, process_grid)
    need, room = ranks * memory.array_bytes(job, model, process_grid), memory.available_bytes()
    if need > room:
        text += (
            f"\nwarning: All ranks together need {memory.in_words(need)} of memory, and this node "
            f"has {memory.in_words(room)} free. Spread them over more nodes."
        )
    return text


def describe_time(seconds: Mapping[str, float]) -> str:
    total = sum(seconds.values()) or 1.0
    parts = (f"{kind} {spent:.3g} s ({spent / total:.0%})" for kind, spent in seconds.items())
    return "time split, mean over ranks: " + ", ".join(parts)
