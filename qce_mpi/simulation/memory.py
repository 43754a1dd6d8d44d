"""How much memory a node has."""

import contextlib
import math
import resource
from pathlib import Path

PROCESS_BYTES = 145e6  # Python and the libraries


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
