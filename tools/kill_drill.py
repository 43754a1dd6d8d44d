"""Kills a run with SIGKILL at seeded moments, resumes it, and compares it with an unbroken run.

Half of the kills come while a snapshot or a checkpoint is being written.
"""

import argparse
import contextlib
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from qce_mpi.parallel.environment import NO_MPI, launch_command, launch_environment

JOB = """
grid.shape = [96, 96]
time = { end = 1e6, max_dt = 1.0 }
output = { snapshots = { steps = 5 }, analysis = { steps = 2 }, checkpoints = { steps = 3 } }
"""
PATIENCE = 200  # seconds


def start(home: Path, name: str, ranks: int, *more: str) -> subprocess.Popen[bytes]:
    words = ["-m", "qce_mpi", str(home / "drill.toml"), "--out", str(home / name), "--resume"]
    return subprocess.Popen(
        [*launch_command(ranks), sys.executable, *words, *more],
        env=launch_environment(),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
    )


def kill(process: subprocess.Popen[bytes]) -> None:
    tasks = Path(f"/proc/{process.pid}/task").glob("*/children")
    for pid in (*(int(word) for task in tasks for word in task.read_text().split()), process.pid):
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    process.wait()


def wait_for(condition: Callable[[], object], process: subprocess.Popen[bytes]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not condition():
        if process.poll() is not None or time.monotonic() > deadline:
            kill(process)
            sys.exit(f"The run ended or hung by itself:\n{process.communicate()[1].decode()}")
        time.sleep(0.0005)


def kill_once(home: Path, ranks: int, chance: random.Random, aim_at_write: bool) -> bool:
    """Whether the kill left a half-written file."""
    folder = home / "killed"

    def starts() -> int:
        log = folder / "run.log"
        return log.read_text().count("  folder  ") if log.exists() else 0

    def partial(kind: str = "*") -> bool:
        return any(folder.glob(f"{kind}/*.partial"))

    earlier, process = starts(), start(home, "killed", ranks)
    if aim_at_write or chance.random() < 0.8:
        wait_for(lambda: starts() > earlier, process)
        time.sleep(chance.uniform(0, 0.3))
    else:  # somewhere in the start-up
        time.sleep(chance.uniform(0.5, 2))
    if aim_at_write:
        kind = chance.choice(["checkpoints", "snapshots"])
        wait_for(lambda: partial(kind), process)
        time.sleep(chance.uniform(0, 0.004))
    kill(process)
    return starts() > earlier and partial()  # a start clears what earlier kills left


def content(path: Path) -> object:
    os.environ[NO_MPI] = "0"
    import h5py

    if path.suffix != ".h5":
        return path.read_bytes()
    with h5py.File(path, "r") as file:
        arrays = {name: file[name][...].tobytes() for name in file if name != "xdmf"}
        return arrays, file.attrs["time"], file.attrs.get("progress")


def differences(first: Path, second: Path) -> list[str]:
    patterns = ("*.csv", "*.xdmf", "snapshots/*", "checkpoints/*")
    ours, theirs = (
        {str(p.relative_to(home)): content(p) for pattern in patterns for p in home.glob(pattern)}
        for home in (first, second)
    )
    return sorted(name for name in ours | theirs if ours.get(name) != theirs.get(name))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, help="where to work (default: the temporary folder)")
    arguments = parser.parse_args()
    chance, ranks = random.Random(arguments.seed), arguments.ranks
    with tempfile.TemporaryDirectory(dir=arguments.out) as name:
        home = Path(name)
        (home / "drill.toml").write_text(JOB)
        torn = sum(kill_once(home, ranks, chance, n % 2 == 0) for n in range(arguments.kills))
        steps = len((home / "killed/diagnostics.csv").read_text().splitlines()) + 10
        for run in ("killed", "unbroken"):
            process = start(home, run, ranks, "--set", f"time.max_steps={steps}")
            wait_for(lambda process=process: process.poll() == 75, process)  # type: ignore[misc]
        if wrong := differences(home / "killed", home / "unbroken"):
            sys.exit(f"These differ from the unbroken run's: {', '.join(wrong)}")
    print(f"{arguments.kills} kills, {torn} inside a write, {steps} steps: equal bit for bit")


if __name__ == "__main__":
    main()
