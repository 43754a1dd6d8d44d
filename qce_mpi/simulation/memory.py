"""This module finds how much memory is free on this node and within this process's limits."""

import contextlib
import math
import resource
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

PROCESS_BYTES = 145e6  # Python and the libraries take this much.

_PROC = Path("/proc")
_CGROUPS = Path("/sys/fs/cgroup")


class _Files(NamedTuple):
    """This holds the names that one version of Linux control groups gives to its files."""

    root: str
    limit: str
    usage: str
    caches: tuple[str, str]  # These are keys of memory.stat. The kernel frees them when it must.


_VERSION_1 = _Files(
    root="memory",
    limit="memory.limit_in_bytes",
    usage="memory.usage_in_bytes",
    caches=("total_inactive_file", "total_active_file"),
)
_VERSION_2 = _Files(
    root="", limit="memory.max", usage="memory.current", caches=("inactive_file", "active_file")
)


def available_bytes(processes: int = 1) -> float:
    """Return the bytes that are free beyond those in use.

    The memory in use includes that of the run's own `processes` on this node.
    """
    free = [math.inf, *_free_in_control_groups(processes * PROCESS_BYTES)]
    with contextlib.suppress(OSError, ValueError, IndexError):
        text = (_PROC / "meminfo").read_text()
        free.append(1024 * float(text.split("MemAvailable:")[1].split()[0]))
    return max(min(free), 0.0)


def _free_in_control_groups(presumed_use: float) -> Iterator[float]:
    """Yield the bytes that are free in this process's control group, and in each group above it.

    A group's limit is a total, so its use is subtracted, or `presumed_use` if that is unknown.
    """
    lines = []
    with contextlib.suppress(OSError):
        lines = (_PROC / "self/cgroup").read_text().splitlines()
    for line in lines:
        controllers, _, name = line.partition(":")[2].partition(":")
        if controllers and "memory" not in controllers.split(","):
            continue
        files = _VERSION_1 if controllers else _VERSION_2
        group = Path(name.lstrip("/"))
        for level in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):  # The level may be absent, or say "max".
                folder = _CGROUPS / files.root / level
                limit = float((folder / files.limit).read_text())
                yield limit - (_use(folder, files) or presumed_use)


def _use(folder: Path, files: _Files) -> float:
    """Return the bytes that a group uses apart from caches, or zero if that cannot be read."""
    use = 0.0
    with contextlib.suppress(OSError, ValueError):
        use = float((folder / files.usage).read_text())
        counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        use -= sum(float(counts.get(name, 0)) for name in files.caches)
    return max(use, 0.0)


def address_space_bytes() -> float:
    """Return the bytes that this process may still map."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    mapped = 0
    with contextlib.suppress(OSError, ValueError):
        mapped = int((_PROC / "self/statm").read_text().split()[0]) * resource.getpagesize()
    return math.inf if limit == resource.RLIM_INFINITY else max(limit - mapped, 0)


def in_words(size: float) -> str:
    power = min(max(int(math.log(max(size, 1), 1024)), 2), 5)
    return f"{size / 1024**power:.4g} {('MiB', 'GiB', 'TiB', 'PiB')[power - 2]}"
