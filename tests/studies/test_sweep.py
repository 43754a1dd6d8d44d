import csv
import os
import subprocess

import numpy as np
import pytest

import qce_mpi
from tests.support import launch, runs
from tests.support.launch import cli

QUIET = {"output__snapshots": {"at": []}, "output__analysis": {"at": [1, 2]}}


def rows(home):
    with (home / "sweep.csv").open() as file:
        return list(csv.DictReader(file))


def test_groups_of_ranks_a_failure_and_a_second_call(tmp_path):
    job, home = runs.job_file(tmp_path, end=2.0, time__max_steps=5, **QUIET), tmp_path / "out"
    words = ["sweep", job, "--vary", "initial.seed=1,2", "--vary", "model.mobility=max(1, u),u"]
    cli(*words, "--ranks", 2, "--out", home, ranks=4, status=1)
    assert [row["state"] for row in rows(home)] == ["stopped", "failed"] * 2
    assert "negative" in rows(home)[1]["reason"] and rows(home)[0]["model.mobility"] == "max(1, u)"
    assert qce_mpi.read_status(home / rows(home)[0]["run"])["ranks"] == 2

    vary = {"initial.seed": [1, 2], "model.mobility": ["max(1, u)"]}
    found = qce_mpi.sweep(job, vary, out=home)
    energies = []
    for seed, row in zip((1, 2), found["runs"], strict=True):
        assert "start   from" in (home / row["run"] / "run.log").read_text()
        with qce_mpi.Simulation(qce_mpi.load_job(job, {"initial.seed": seed})) as simulation:
            energies.append(simulation.run().energy)
    (mean,) = found["means"]
    assert mean["energy"] == pytest.approx(np.mean(energies), rel=1e-6)
    assert mean["energy_error"] == pytest.approx(np.ptp(energies) / 2, rel=0.02)
    before = runs.contents(home / row["run"])
    assert qce_mpi.sweep(out=home)["means"] == [mean] and runs.contents(home / row["run"]) == before


def test_a_value_stays_text_everywhere(tmp_path):
    hostile, home = ["../../up", "=1+1 $(touch sprung) <script>`touch sprung`\n'"], tmp_path / "a b"
    job = runs.job([8], 0.1, **QUIET)
    script = qce_mpi.sweep(job, {"name": hostile}, out=home, batch="slurm")["script"]
    text = (home / "sweep.slurm").read_text()
    assert "#SBATCH --array=0-1" in text and "sprung" not in text
    for task in "01":
        environment = launch.ENVIRONMENT | {"SLURM_ARRAY_TASK_ID": task}
        subprocess.run(
            ["bash", script], env=environment, cwd=tmp_path, check=True, timeout=launch.TIMEOUT
        )
        assert (home / "sweep.csv").exists() == (task == "1")
    assert os.listdir(tmp_path) == ["a b"] and len(list(home.glob("*/status.json"))) == 2
    assert [row["name"][:5] for row in rows(home)] == ["../..", "'=1+1"]
    page = (home / "report.html").read_text()
    assert "&lt;script&gt;" in page and "<script>" not in page


@pytest.mark.parametrize(
    ("vary", "cause"),
    [
        ({"time.edn": [1]}, "Did you mean end"),
        ({"initial.seed": []}, "0 runs"),
        ({}, "Give --vary"),
    ],
)
def test_a_sweep_that_cannot_run_writes_nothing(tmp_path, vary, cause):
    with pytest.raises(qce_mpi.InputError, match=cause):
        qce_mpi.sweep("coarsening", vary, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.long
def test_the_last_task_of_an_array_knows_of_one_that_was_refused(tmp_path):
    job = runs.job([8], 0.1, model__potential="flory-huggins", **QUIET)
    qce_mpi.sweep(job, {"initial.mean": [0.99, 0]}, out=tmp_path, batch="pbs")
    cli("sweep", "--out", tmp_path, "--task", 0, status=1)
    cli("sweep", "--out", tmp_path, "--task", 1)
    assert [row["state"] for row in rows(tmp_path)] == ["failed", "finished"]


def test_a_starting_file_that_has_changed_is_refused(tmp_path):
    path, home = tmp_path / "start.npy", tmp_path / "out"
    job = runs.job([8], 0.1, initial={"kind": "file", "path": str(path)}, **QUIET)
    np.save(path, np.linspace(0, 0.1, 8))
    qce_mpi.sweep(job, {"model.mobility": range(1, 2)}, out=home)
    np.save(path, np.linspace(0, 0.2, 8))
    with pytest.raises(qce_mpi.InputError, match="began from another field"):
        qce_mpi.sweep(job, {"model.mobility": [1, 2]}, out=home)
    assert len(rows(home)) == 1


@pytest.mark.parametrize(
    ("keys", "doubt"),
    [
        ({"noise__temperature": 0.01, "time__dt": 0.05}, "Vary noise.seed"),
        pytest.param({"initial__amplitude": 0}, "the same energy", marks=pytest.mark.long),
    ],
)
def test_seeds_that_change_too_little_and_the_runs_warnings_are_told(tmp_path, keys, doubt):
    job = runs.job_file(tmp_path, [8], 0.1, model__constants={"typo": 1}, **QUIET, **keys)
    said = cli("sweep", job, "--vary", "initial.seed=1,2", "--out", tmp_path / "out").stdout
    assert said.count(doubt) == said.count("No formula uses") == 1
    assert doubt in (tmp_path / "out/report.html").read_text()


def test_a_sweep_that_an_earlier_release_planned_or_ran_is_recognised(tmp_path):
    """Its stored jobs lack the keys that came later."""
    job, vary = runs.job([8], 0.1, **QUIET), {"initial.seed": [1]}
    qce_mpi.sweep(job, vary, out=tmp_path, batch="slurm")
    plan = tmp_path / "sweep.json"
    later_key = 'accuracy = "trajectory"'
    text = plan.read_text()
    plan.write_text(text.replace(later_key.replace('"', r"\""), ""))
    assert plan.read_text() != text
    (row,) = qce_mpi.sweep(out=tmp_path)["runs"]
    assert row["state"] == "finished"

    stored = tmp_path / row["run"] / "job.toml"
    stored.write_text(stored.read_text().replace(later_key, ""))
    before = runs.contents(stored.parent)
    assert qce_mpi.sweep(job, vary, out=tmp_path)["runs"] == [row]
    assert runs.contents(stored.parent) == before
