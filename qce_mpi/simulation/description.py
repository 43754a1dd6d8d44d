"""A run in words: before it, for --dry-run and the log, and after it, where the time went."""

import platform
from collections.abc import Mapping

import ducc0
import h5py
import llvmlite
import mpi4py
import mpi4py_fft
import numpy as np
from mpi4py import MPI

from qce_mpi.job.schema import Job
from qce_mpi.model.scales import Scales, find_scales
from qce_mpi.parallel.launcher import mpi_library
from qce_mpi.parallel.team import Team
from qce_mpi.simulation import checks, memory
from qce_mpi.simulation.initial import initial_sample
from qce_mpi.simulation.plan import Plan, choose_backend
from qce_mpi.spectral.decomposition import largest_block
from qce_mpi.storage.parallel import has_parallel_hdf5
from qce_mpi.storage.text import clock
from qce_mpi.version import __version__


def versions() -> str:
    libraries = (np, llvmlite, ducc0, mpi4py, mpi4py_fft, h5py)
    listed = ", ".join(f"{module.__name__} {module.__version__}" for module in libraries)
    return (
        f"qce_mpi {__version__}, Python {platform.python_version()}, {listed} "
        f"({'parallel' if has_parallel_hdf5() else 'serial'} HDF5), {mpi_library()}"
    )


def describe_run(plan: Plan, scales: Scales) -> str:
    job, grid, (px, py) = plan.job, plan.grid, plan.process_grid
    layout = f"{px} x {py} pencils" if py > 1 else f"{px} slabs" if px > 1 else "one block"
    need = plan.array_bytes() + memory.PROCESS_BYTES
    precision = "mixed precision" if plan.settings.allows_single else "double precision"
    steps = f"dt = {job.time.dt:g}" if job.time.dt else f"tolerance {job.time.tolerance:g}"
    lines = [
        f"job     {job.name}",
        f"grid    {' x '.join(map(str, grid.shape))} points on "
        f"{' x '.join(f'{length:g}' for length in grid.length)}, "
        f"{', '.join(job.grid.boundary) if len(set(grid.periodic)) > 1 else job.grid.boundary[0]}",
        f"ranks   {px * py} as {layout}, up to {largest_block(grid, (px, py)):,} points each",
        f"memory  at most about {memory.in_words(need)} a rank",
        f"steps   to t = {job.time.end:g} with {steps}; {job.solver.method}, "
        f"{2 * sum(plan.split.trips)} transforms an iteration "
        f"({plan.backend.name}, {precision})",
    ]
    return "\n".join(lines + [f"warning: {text}" for text in checks.run_warnings(job, scales)])


def dry_run(job: Job, ranks: int) -> str:
    """Checks a job for any number of ranks, without making its field."""
    checks.check_job(job)
    with Team(MPI.COMM_SELF) as alone:
        plan = Plan.of(job, ranks, choose_backend(job, alone))
    checks.check_counts(plan)
    sample = initial_sample(job, plan.grid)
    census = checks.check_start(job, plan.model, sample, job.initial.kind)
    scales = find_scales(plan.model, float(sample.mean()), float(sample.std()))
    checks.check_well_posed(scales)
    text = describe_run(plan, scales)
    for warning in checks.start_warnings(census, job.initial.kind).values():
        text += f"\nwarning: {warning}"
    need, room = ranks * (plan.array_bytes() + memory.PROCESS_BYTES), memory.available_bytes()
    if need > room:
        text += (
            f"\nwarning: All ranks together need {memory.in_words(need)} of memory, and this node "
            f"has {memory.in_words(room)} free. Spread them over more nodes."
        )
    return text


def describe_walltime(seconds: float | None) -> list[str]:
    """A bare number is seconds, where Slurm's is minutes."""
    if seconds is None:
        return []
    hint = f"; for minutes, write {seconds:g}m" if seconds < 600 else ""
    return [f"limit   --max-walltime is read as {seconds:g} seconds ({clock(seconds)}){hint}"]


def describe_time(seconds: Mapping[str, float]) -> str:
    total = sum(seconds.values()) or 1.0
    parts = (f"{kind} {spent:.3g} s ({spent / total:.0%})" for kind, spent in seconds.items())
    return "time split, mean over ranks: " + ", ".join(parts)
