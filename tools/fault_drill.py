"""Resumes a run again and again while its reads and writes go wrong at seeded moments.

Whatever happens, no launch may hang, claim success with a wrong or missing result, give a wrong
file its final name, or discard a good one. The faults come from faults.c, loaded into the ranks.
"""

import argparse
import os
import random
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

from kill_drill import content, differences

from qce_mpi.parallel.environment import NO_MPI, launch_command, launch_environment

JOB = """
grid.shape = [12, 10, 8]
time = { end = 1e6, max_dt = 1.0 }
parallel.process_grid = [2, 2]
[output]
snapshots = { steps = 1 }
analysis = { steps = 2 }
checkpoints = { steps = 2 }
keep = 100000
"""
RANKS, STEPS_A_ROUND, PATIENCE = 4, 3, 200
KINDS = (
    "lost-write",
    "failed-read",
    "failed-write",
    "short-write",
    "kill",
    "full-disk",
    "short-read",
)
STOPPED, FOR_GOOD = 75, 10**6


def launch(home: Path, name: str, steps: int, writer: str, fault: str = "") -> int:
    settings = [f"--set=time.max_steps={steps}", f"--set=parallel.writer={writer}"]
    words = ["-m", "qce_mpi", str(home / "drill.toml"), "--out", str(home / name), "--resume"]
    shim = ["env", f"LD_PRELOAD={home / 'faults.so'}", f"FAULT={fault} {home / name}"] * bool(fault)
    command = [*launch_command(RANKS), *shim, sys.executable, *words, *settings]
    with (home / "last.log").open("w") as log:
        process = subprocess.Popen(
            command, env=launch_environment(), stdin=subprocess.DEVNULL, stdout=log, stderr=log
        )
        try:
            return process.wait(PATIENCE)
        except subprocess.TimeoutExpired:
            process.terminate()
            sys.exit(f"With the fault {fault!r} the run hung.")


def newest_step(folder: Path) -> int:
    return max((int(p.stem[-12:]) for p in folder.glob("checkpoints/*.h5")), default=0)


def complaints(folder: Path, unbroken: Path, kept: set[str], claimed: int | None) -> list[str]:
    """`kept` are the checkpoints from before the launch; `claimed` is the step it reported."""
    found = []
    for path in folder.glob("*/*.h5"):
        twin = unbroken / path.relative_to(folder)
        if path.parent.name == "set-aside" and path.name.startswith("checkpoint"):
            found.append(f"{path.name} was set aside")
        elif twin.exists() and content(path) != content(twin):
            found.append(f"{path.name} is wrong")
    found += [f"{name} is gone" for name in kept if not (folder / "checkpoints" / name).exists()]
    if claimed is None:
        return found
    if newest_step(folder) != claimed:
        found.append("the last checkpoint is missing")
    snapshots = len(list(folder.glob("snapshots/*.h5")))
    if not snapshots == (folder / "fields.xdmf").read_text().count("<Time") == claimed + 1:
        found.append("a snapshot is missing, in the folder or in fields.xdmf")
    for name in ("diagnostics.csv", "analysis.csv", "structure.csv"):
        head, *rows = (unbroken / name).read_text().splitlines()
        wanted = [head, *(row for row in rows if int(row.partition(",")[0]) <= claimed)]
        if (folder / name).read_text().splitlines() != wanted:
            found.append(f"{name} is wrong")
    return found


def drill(home: Path, rounds: int, chance: random.Random, writers: list[str]) -> Counter[str]:
    last_step, folder, outcomes = STEPS_A_ROUND * (rounds + 2), home / "hurt", Counter[str]()
    mark = home / "hurt.struck"
    for name, steps in (("unbroken", last_step), ("hurt", STEPS_A_ROUND)):
        if launch(home, name, steps, writers[0]) != STOPPED:
            sys.exit(f"A run without faults failed:\n{(home / 'last.log').read_text()}")
    for number in range(rounds):
        kind, writer = KINDS[number % len(KINDS)], writers[number % len(writers)]
        # Rank 0 does most of the small reads and writes, and may do all of a small file's.
        rank = chance.choice([0, chance.randrange(RANKS)])
        first = chance.randint(1, 60 if "read" in kind else 4 if rank else 30)
        count = chance.choice([1, 1, 3, FOR_GOOD])
        if number < len(KINDS):  # so that even a short drill strikes
            rank, first, count = 0, chance.randint(1, 4), FOR_GOOD
        fault = f"{kind} {rank} {first} {count}"
        steps = newest_step(folder) + STEPS_A_ROUND
        kept = {path.name for path in folder.glob("checkpoints/*.h5")}
        status = launch(home, "hurt", steps, writer, fault)
        said = (home / "last.log").read_text()
        found = complaints(
            folder, home / "unbroken", kept, steps if status in (0, STOPPED) else None
        )
        found += ["it ended in a traceback"] * ("Traceback" in said)
        if found:
            sys.exit(f"Round {number}, {writer}, {fault}: {'; '.join(found)}.\n{said}")
        outcome = "ridden out" if status == STOPPED else "stopped the run"
        outcomes[outcome if mark.exists() else "missed"] += 1
        mark.unlink(missing_ok=True)
    launch(home, "hurt", last_step, writers[-1])
    if wrong := [
        name for name in differences(folder, home / "unbroken") if "checkpoints/" not in name
    ]:
        sys.exit(f"These differ from the unbroken run's: {', '.join(wrong)}")
    return outcomes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=70)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, help="where to work (default: the temporary folder)")
    arguments = parser.parse_args()
    os.environ[NO_MPI] = "0"
    from qce_mpi.storage.parallel import has_parallel_hdf5
    from qce_mpi.storage.writers import WRITERS

    with tempfile.TemporaryDirectory(dir=arguments.out) as name:
        home = Path(name).resolve()
        (home / "drill.toml").write_text(JOB)
        source = Path(__file__).with_name("faults.c")
        subprocess.check_call(["cc", "-shared", "-fPIC", source, "-o", home / "faults.so", "-ldl"])
        writers = [name for name in WRITERS if name != "hdf5" or has_parallel_hdf5()]
        outcomes = drill(home, arguments.rounds, random.Random(arguments.seed), writers)
    told = ", ".join(f"{count} {outcome}" for outcome, count in sorted(outcomes.items()))
    print(f"{arguments.rounds} faults by {', '.join(writers)}: {told}. Nothing was wrong or lost.")


if __name__ == "__main__":
    main()
