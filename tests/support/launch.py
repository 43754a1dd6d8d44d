"""Real launches of the program, each under a time-out that fails the test."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

from qce_mpi.parallel.environment import launch_command, launch_environment

ROOT = Path(__file__).parents[2]
TIMEOUT = 240
ENVIRONMENT = launch_environment() | {
    "PYTHONPATH": str(ROOT),
    "OPENBLAS_NUM_THREADS": "1",
    # Several tests run at once, so ranks must neither claim a core nor spin on it.
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_pml": "ob1",  # spares the search for network hardware
    "OMPI_MCA_odls_base_sigkill_timeout": "0",
}


def start(*words, ranks=1, env=None, cwd=None):
    """`python WORDS`, under mpirun unless `ranks` is None."""
    launcher = [] if ranks is None else launch_command(ranks)
    return subprocess.Popen(
        [*launcher, sys.executable, *map(str, words)],
        env=ENVIRONMENT | (env or {}),
        cwd=cwd,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def finish(process, status=0):
    try:
        out, err = process.communicate(timeout=TIMEOUT)
    except subprocess.TimeoutExpired:
        kill(process)
        raise AssertionError(f"{process.args} hung") from None
    assert process.returncode == status, f"status {process.returncode}\n{out}\n{err}"
    return subprocess.CompletedProcess(process.args, status, out, err)


def ranks_of(process):
    found = subprocess.run(
        ["cat", *Path(f"/proc/{process.pid}/task").glob("*/children")], capture_output=True
    )
    return sorted(map(int, found.stdout.split()))


def kill(process):
    for pid in (*ranks_of(process), process.pid):
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    process.communicate()


def cli(*words, ranks=None, status=0, **more):
    return finish(start("-m", "qce_mpi", *words, ranks=ranks, **more), status)


def on_ranks(ranks, function, *arguments, status=0, env=None):
    """Call a test module's function on every rank. A failed assertion on any fails the launch."""
    # Without collections of garbage, the many imports and the exit are a tenth faster.
    call = (
        f"import gc, runpy; gc.disable(); names = runpy.run_path({function.__code__.co_filename!r})"
    )
    call += "; gc.freeze(); gc.enable(); names"
    call += (
        f"[{function.__name__!r}](*{[str(a) if isinstance(a, Path) else a for a in arguments]!r})"
    )
    return finish(start("-m", "mpi4py", "-c", call, ranks=ranks, env=env), status)


def wait_until(condition, process):
    deadline = time.monotonic() + TIMEOUT
    while not condition():
        if process.poll() is not None or time.monotonic() > deadline:
            kill(process)
            raise AssertionError(f"{process.args} ended or hung too early")
        time.sleep(0.02)


def the_error(done):
    """The one message that a failure may print."""
    assert done.stderr.count("error") >= 1 and "Traceback" not in done.stderr, done.stderr
    starts = [line for line in done.stderr.splitlines() if line.startswith("error")]
    assert len(starts) == 1, done.stderr
    return starts[0]
