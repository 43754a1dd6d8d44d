"""Every shipped job, shrunk from the command line's --set, with a check of its numbers."""

import numpy as np
import pytest

import qce_mpi
from qce_mpi.job.catalogue import shipped_jobs
from qce_mpi.job.overrides import parse_assignments
from tests.support import reference, runs

SMALL_BOX = ["grid.shape=[40, 40]", "model.epsilon=0.25"]
SHRUNK = {
    **dict.fromkeys(
        ("coarsening", "coarsening-2d-large", "growth-2d"), ("grid.shape=[32, 32]", "time.end=100")
    ),
    **dict.fromkeys(
        ("coarsening-3d-large", "growth-3d"), ("grid.shape=[16, 16, 16]", "time.end=100")
    ),
    **dict.fromkeys(("spinodal-000", "spinodal-070", "spinodal-095"), (*SMALL_BOX, "time.end=0.3")),
    **dict.fromkeys(
        (
            "twofold-weak",
            "twofold-strong",
            "fourfold-weak",
            "fourfold-strong",
            "two-droplets",
            "faceted-droplet",
            "faceted-two-droplets",
        ),
        (*SMALL_BOX, "time.end=0.005"),
    ),
    "coarsening-rate": ("grid.shape=[32, 32]", "time.end=1"),
    "time-order": ("grid.shape=[32, 32]",),
    "faceted-random": (*SMALL_BOX, "time.end=1e-5"),
    "faceted-3d": ("grid.shape=[12, 12, 12]", "model.epsilon=0.3", "time.end=0.02"),
}
# From ETDRK4 with small steps, each with the agreement that is asked for.
REFERENCES = {
    "benchmark": ([10, 100], [64643.5, 37163.7], 0.001),
    "pfhub-1a": (
        [0, 10, 20, 100, 1000],
        [319.201, 297.96, 213.16, 136.47, 85.95],
        [0.01] * 4 + [0.03],
    ),
    "pfhub-1b": ([0, 10, 20, 100, 1000], [319.043, 304.12, 209.43, 129.89, 73.98], 0.003),
}


def test_no_job_is_left_out():
    assert set(shipped_jobs()) == set(SHRUNK) | set(REFERENCES)


@pytest.mark.parametrize("name", SHRUNK)
def test_a_shrunk_job(tmp_path, name):
    job = qce_mpi.load_job(name, parse_assignments([*SHRUNK[name], "output.analysis={at=[]}"]))
    result = qce_mpi.run(job, tmp_path)
    table, u = runs.table(tmp_path), runs.final_field(tmp_path)
    walls = [axis for axis, kind in enumerate(job.grid.boundary) if kind == "no-flux"]
    whole = reference.mirrored(u, walls)
    box = reference.Box(whole.shape, np.multiply(job.grid.length, whole.shape) / u.shape)
    model = job.model.model_dump(exclude_none=True, exclude={"mobility", "constants"})
    assert result.energy == pytest.approx(
        reference.energy(box, whole, **model) / 2 ** len(walls), rel=1e-10
    )
    assert (
        np.diff(table["energy"]).max() < 1e-12 * result.energy < table["energy"][0] - result.energy
    )
    assert np.ptp(table["mass"]) < 1e-13 * np.prod(job.grid.length)
    if name in ("spinodal-070", "spinodal-095"):
        assert np.ptp(u) < 1e-3
    elif name != "faceted-random":
        assert np.ptp(u) > 1.7


@pytest.mark.parametrize("name", REFERENCES)
def test_reference_energies(tmp_path, name):
    times, energies, agreement = REFERENCES[name]
    qce_mpi.run(
        qce_mpi.load_job(name, {"time.end": times[-1], "output.free_energy_table": True}), tmp_path
    )
    table = runs.table(tmp_path, "free_energy.csv")
    assert table.dtype.names == ("time", "free_energy")
    found = table["free_energy"][np.isin(table["time"], times)]
    assert np.all(np.abs(found / energies - 1) < agreement)
