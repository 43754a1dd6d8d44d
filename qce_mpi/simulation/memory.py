"""How much memory a rank needs, and how much its node has."""

import contextlib
import math
import resource
from pathlib import Path

from qce_mpi.job.schema import Job
from qce_mpi.model.model import Model
from qce_mpi.model.split import split_energy
from qce_mpi.spectral.decomposition import largest_block

PROCESS_BYTES = 145e6  # Python and the libraries


def solver_depth(job: Job, model: Model) -> int:
    """A short history does for a plain model, whose diagonal is close to its Jacobian."""
    return job.solver.depth or (3 if model.sweeps(job.grid.build().periodic) == [1] else 6)


def array_bytes(job: Job, model: Model, process_grid: tuple[int, int]) -> float:
    """Of the rank with the largest block."""
    grid = job.grid.build()
    operators = split_energy(model.density, grid.periodic).operators
    fields = len(operators)
    # Counted in fields of float64: two time levels of each field and of the spectrum, the two
    # last changes in single precision, and the solver's history.
    count = (
        2 * fields + 2 + 1 + (1 if job.solver.method == "mann" else solver_depth(job, model) + 0.5)
    )
    exchanged = 2 - 1 / process_grid[0] if job.parallel.backend == "ducc0" else 1
    count += fields * exchanged + (fields > 1) + 0.5 * ("lap" in operators)
    count += (grid.halved_axis == 0) + (0 if job.parallel.backend == "ducc0" else 1 + 2 * grid.ndim)
    if not model.mobility.is_constant:
        count += 2 + grid.ndim * exchanged
    padding = math.prod(grid.spectral_shape) * grid.spectral_dtype.itemsize / (8 * grid.size)
    return 8 * count * padding * largest_block(grid, process_grid)


def available_bytes() -> float:
    """The least of the node's free memory and the limits of this process's control groups."""
    limits = [math.inf]
    with contextlib.suppress(OSError, ValueError, IndexError):
        text = Path("/proc/meminfo").read_text()
        limits.append(1024 * float(text.split("MemAvailable:")[1].split()[0]))
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[-1])
            for level in (group, *group.parents):
                for file in (f"{level}/memory.max", f"/memory{level}/memory.limit_in_bytes"):
                    with contextlib.suppress(OSError, ValueError):
                        limits.append(float(Path("/sys/fs/cgroup" + file).read_text()))
    return min(limits)


def address_space_bytes() -> float:
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return math.inf if limit == resource.RLIM_INFINITY else limit


def in_words(size: float) -> str:
    power = min(max(int(math.log(max(size, 1), 1024)), 2), 5)
    return f"{size / 1024**power:.4g} {('MiB', 'GiB', 'TiB', 'PiB')[power - 2]}"
