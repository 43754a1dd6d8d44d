"""Runs random jobs in the product, on the ranks of one launch.

It is given a folder, and tasks SEED:FRACTION. For each it reads SEED.toml, restarts it after that
fraction of its steps, and writes SEED.pickle. It judges nothing, so no rank waits for the reference.
"""

import pickle
import shutil
import sys
import time
from pathlib import Path

import numpy as np
from mpi4py import MPI

import qce_mpi

MOST_STEPS = 3000
WORLD = MPI.COMM_WORLD


def watched_run(job, folder, comm):
    """The result, and on rank 0 the fields of every step, shaped (step, field, x, ...)."""
    states, places = [], []

    def watch(simulation):
        states.append(np.array(list(simulation.fields.values())))
        places.append(simulation.block)

    result = qce_mpi.run(job, folder, comm=comm, callback=watch)
    whole = np.empty((len(states), len(states[0]), *job.grid.shape))
    for place, block in comm.gather((places[0], states)) or ():
        whole[:, :, *place] = block
    return result, whole


def outcome_of(path, restart_fraction, folder):
    def job(**overrides):
        return qce_mpi.load_job(path, {"time.max_steps": MOST_STEPS} | overrides)

    unbroken, states = watched_run(job(), folder / "unbroken", WORLD)
    middle = max(1, int(restart_fraction * unbroken.step))
    qce_mpi.run(job(**{"time.max_steps": middle}), folder / "restarted")
    restarted = qce_mpi.restart(folder / "restarted", {"time.max_steps": MOST_STEPS})
    if WORLD.rank > 0:
        return None
    outcome = {
        "state": unbroken.state,
        "states": states,
        "diagnostics": unbroken.diagnostics,
        "fields": unbroken.fields(),
        "restarted_diagnostics": restarted.diagnostics,
        "restarted_fields": restarted.fields(),
    }
    if job().noise:  # The reference cannot draw the same numbers, but any layout must.
        plain = {"parallel.process_grid": "auto", "parallel.backend": "ducc0"}
        outcome["serial_states"] = watched_run(job(**plain), folder / "serial", MPI.COMM_SELF)[1]
    return outcome


def main(home, *tasks):
    for task in tasks:
        seed, restart_fraction = task.split(":")
        folder, began = Path(home, seed), time.perf_counter()
        try:
            outcome = outcome_of(folder.with_suffix(".toml"), float(restart_fraction), folder)
        except qce_mpi.QceError as error:
            outcome = {"error": f"{type(error).__name__}: {error}"}
        if WORLD.rank == 0:
            outcome["seconds"] = time.perf_counter() - began
            folder.with_suffix(".part").write_bytes(pickle.dumps(outcome))
            folder.with_suffix(".part").rename(folder.with_suffix(".pickle"))
            shutil.rmtree(folder, ignore_errors=True)
        WORLD.barrier()


if __name__ == "__main__":
    main(*sys.argv[1:])
