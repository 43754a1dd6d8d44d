import shutil

import numpy as np
import pytest

import qce_mpi
from tests.support import machine, runs
from tests.support.launch import cli, on_ranks

OUTPUT = {"snapshots": {"steps": 6}, "analysis": {"steps": 4}, "checkpoints": {"steps": 5}}


def stop_and_go_on(home, shape, keys):
    job = runs.job(shape, 100.0, time__max_steps=40, output=OUTPUT, **keys)
    qce_mpi.run(job, f"{home}/whole")
    qce_mpi.run(qce_mpi.load_job(job, {"time.max_steps": 17}), f"{home}/parts")
    assert qce_mpi.restart(f"{home}/parts", {"time.max_steps": 40}).step == 40
    runs.assert_same_results(f"{home}/whole", f"{home}/parts")


@pytest.mark.parametrize(
    ("ranks", "shape", "keys"),
    [
        (4, (10, 12, 9), {"parallel__process_grid": [2, 2]}),
        pytest.param(
            3,
            (20, 18),
            {
                "model": {"anisotropy": "fourfold", "beta": 0.1, "mobility": "1 + u^2"},
                "grid__boundary": ["no-flux", "periodic"],
            },
            marks=pytest.mark.long,
        ),
    ],
)
def test_forty_steps_equal_seventeen_and_twenty_three(tmp_path, ranks, shape, keys):
    on_ranks(ranks, stop_and_go_on, tmp_path, shape, keys)


def test_a_restart_makes_the_same_first_guess_where_the_mobility_is_uneven(tmp_path):
    start = {"kind": "expression", "expression": "tanh(3*sin(pi*x/8) + sin(pi*y/8))"}
    keys = {"model__mobility": "max(0, 1 - u^2)", "initial": start}
    stop_and_go_on(tmp_path, (16, 16), keys)


def test_a_moved_folder_restarts_exactly_in_another_launch(tmp_path):
    ranks, path = 2, runs.job_file(tmp_path, (24, 20), 100.0, time__max_steps=40, output=OUTPUT)
    cli(path, "--out", tmp_path / "whole", ranks=ranks, status=75)
    done = cli(path, "--out", tmp_path / "a", "--set", "time.max_steps=17", ranks=ranks, status=75)
    assert f"qce_mpi restart {tmp_path / 'a'}" in done.stdout
    moved = (tmp_path / "a").rename(tmp_path / "déplacé ici")
    cli("restart", moved, "--set", "time.max_steps=40", ranks=ranks, status=75)
    assert runs.table(moved)["step"].tolist() == list(range(41))
    runs.assert_same_results(tmp_path / "whole", moved)


def stop_now_and_then(home, backend):
    """Through changes of precision both ways, and attempts in single that fail."""
    deep = {"potential": "flory-huggins", "constants": {"theta": -4}}
    for name, keys in {
        "rest": {"end": 1e4, "initial__mean": 0.1, "time__tolerance": 1e-3},
        "edge": {"end": 0.8, "model": deep, "grid__length": 3, "time__tolerance": 1e-3},
    }.items():
        output = {"snapshots": {"per_decade": 1}, "analysis": {"at": []}}
        job = runs.job((14, 12), parallel__backend=backend, output=output, **keys)
        whole, parts = f"{home}/{name} whole", f"{home}/{name} parts"
        steps = qce_mpi.run(job, whole).step
        timing = qce_mpi.read_status(whole)["timing"]
        assert 0 < timing["single_iterations"] < timing["iterations"]
        qce_mpi.run(qce_mpi.load_job(job, {"time.max_steps": 1}), parts)
        for stop in [*range(2, steps, 1 + steps // 3), None]:
            qce_mpi.restart(parts, {"time.max_steps": stop})
        runs.assert_same_results(whole, parts)


# The remaining tests of restarts already use the first back end.
@pytest.mark.parametrize(
    "backend",
    [
        *(pytest.param(name, marks=pytest.mark.long) for name in machine.BACKENDS[:-1]),
        machine.BACKENDS[-1],
    ],
)
def test_restarts_are_exact_with_each_back_end(tmp_path, backend):
    on_ranks(2, stop_now_and_then, tmp_path, backend)


def test_a_restart_keeps_the_back_end_that_auto_chose_where_it_can(tmp_path, monkeypatch):
    def restarted(folder):
        qce_mpi.restart(folder)
        return qce_mpi.read_status(folder)["backend"], "last bits" in (
            folder / "run.log"
        ).read_text()

    best, job = machine.BACKENDS[0], runs.job(time__max_steps=3)
    qce_mpi.run(job, tmp_path / "best")
    assert qce_mpi.read_status(tmp_path / "best")["backend"] == best
    with monkeypatch.context() as without_mkl:
        without_mkl.setattr("qce_mpi.spectral.backends.dfti.library", lambda: None)
        qce_mpi.run(job, tmp_path / "portable")
        assert restarted(tmp_path / "best") == ("ducc0", best == "mkl")
        with pytest.raises(qce_mpi.InputError, match="pip install mkl"):
            qce_mpi.Simulation(runs.job(parallel__backend="mkl"))
    assert restarted(tmp_path / "portable") == ("ducc0", False)


def move_between_rank_counts(home):
    from mpi4py import MPI

    world = MPI.COMM_WORLD

    def with_ranks(count, action):
        comm = world.Split(world.rank < count)
        if world.rank < count:
            action(comm)
        world.Barrier()

    job = runs.job(
        (12, 13, 14), 30.0, parallel__process_grid=[2, 2], output=OUTPUT, solver__precision="double"
    )
    with_ranks(4, lambda comm: qce_mpi.run(job, f"{home}/whole", comm=comm))
    part = qce_mpi.load_job(job, {"time.max_steps": 30})
    with_ranks(4, lambda comm: qce_mpi.run(part, f"{home}/part", comm=comm))
    for count in (1, 3, 6):
        out = f"{home}/{count}"
        with_ranks(count, lambda comm, out=out: qce_mpi.restart(f"{home}/part", out=out, comm=comm))
        assert np.array_equal(
            runs.field(runs.files(out, "snapshots")[0]), runs.final_field(f"{home}/part")
        )
        assert np.abs(runs.final_field(out) - runs.final_field(f"{home}/whole")).max() < 1e-10
        assert np.array_equal(runs.table(out)["time"], runs.table(f"{home}/whole")["time"][30:])


@pytest.mark.long
def test_a_move_from_four_ranks_to_one_three_and_six(tmp_path):
    on_ranks(6, move_between_rank_counts, tmp_path)


@pytest.fixture
def stopped(tmp_path):
    qce_mpi.run(runs.job(end=20.0, time__max_steps=33, output=OUTPUT), tmp_path / "run")
    return tmp_path / "run"


def test_restart_extends_the_end_and_changes_outputs(stopped):
    qce_mpi.restart(stopped)
    assert qce_mpi.restart(stopped).time == 20
    result = qce_mpi.restart(stopped, {"time.end": 30, "output.snapshots": {"every": 5}})
    assert (result.state, runs.snapshot_times(stopped)[-3:]) == ("finished", [20, 25, 30])
    assert runs.table(stopped)["step"].tolist() == list(range(result.step + 1))
    assert qce_mpi.load_job(stopped / "job.toml").time.end == 30


@pytest.mark.parametrize("shape", [(32, 24), (12, 12)])
def test_a_branch_onto_another_grid_and_model(stopped, tmp_path, shape):
    before, old = runs.contents(stopped), runs.final_field(stopped)
    qce_mpi.restart(
        stopped, {"grid.shape": shape, "model.epsilon": 1.2, "time.max_steps": 35}, tmp_path / "b"
    )
    new, table = runs.field(runs.files(tmp_path / "b", "snapshots")[0]), runs.table(tmp_path / "b")
    low = np.ix_(range(-5, 6), range(-5, 6))
    assert np.allclose(
        np.fft.fft2(new)[low] / new.size, np.fft.fft2(old)[low] / old.size, atol=1e-15
    )
    assert (table["step"][0], table["time"][0]) == runs.table(stopped)[["step", "time"]][-1].item()
    assert runs.contents(stopped) == before
    assert qce_mpi.restart(tmp_path / "b").state == "finished"


def test_a_lone_checkpoint_restarts_into_a_new_folder(stopped, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(runs.files(stopped, "checkpoints")[0], "copy.h5")
    result = qce_mpi.restart("copy.h5", {"time.max_steps": None})
    qce_mpi.restart(runs.files(stopped, "checkpoints")[-1])
    assert np.array_equal(runs.final_field(result.folder), runs.final_field(stopped))


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda out: qce_mpi.run(runs.job(), out), "--resume"),
        (
            lambda out: qce_mpi.run(runs.job(model__beta=1, initial__seed=3), out, resume=True),
            "model.beta, initial.seed",
        ),
        (
            lambda out: qce_mpi.run(runs.job(model__potential="log(u)"), out, overwrite=True),
            "outside the domain",
        ),
        (lambda out: qce_mpi.restart(out, {"model.epsilon": 2}), "model.epsilon.*--out"),
        (lambda out: qce_mpi.restart(out, {"initial.seed": 2}, out / "b"), "cannot change"),
        (lambda out: qce_mpi.restart(out, {"time.end": 1e-9}), "later end"),
        (lambda out: qce_mpi.run(runs.job(end=1e-9), out, resume=True), "later end"),
        (lambda out: qce_mpi.restart(out, {"output.snapshots.every": 1e-9}), "limits.outputs"),
        (lambda out: qce_mpi.run(runs.job(), out / ("long" * 99)), "Cannot write"),
        (
            lambda out: qce_mpi.run(
                runs.job(initial={"kind": "file", "path": str(runs.files(out, "snapshots")[0])}),
                out,
                overwrite=True,
            ),
            "Copy that file",
        ),
        (lambda out: qce_mpi.restart(runs.files(out, "checkpoints")[0]), "discard later results"),
        (lambda out: qce_mpi.restart(runs.files(out, "snapshots")[0]), "no checkpoint"),
    ],
)
def test_a_refusal_changes_nothing(stopped, attempt, cause):
    before = runs.contents(stopped)
    with pytest.raises(qce_mpi.InputError, match=cause):
        attempt(stopped)
    assert runs.contents(stopped) == before


def test_overwrite_removes_only_what_the_product_wrote(stopped):
    mine = [stopped / name for name in ("notes.txt", "snapshots/mine.h5", "checkpoints/kept.h5")]
    for path in (*mine, stopped / "job.toml"):
        path.write_text("mine")
    result = qce_mpi.run(runs.job(end=1e-4, output__snapshots={"at": [0]}), stopped, overwrite=True)
    assert all(path.read_text() == "mine" for path in (*mine, stopped / "job.original-1.toml"))
    assert (
        len(runs.files(stopped, "snapshots")) == 2 and len(runs.table(stopped)) == result.step + 1
    )


def test_resume_starts_where_there_is_no_checkpoint_and_job_toml_reproduces(stopped, tmp_path):
    qce_mpi.run(stopped / "job.toml", tmp_path / "again", resume=True)
    shutil.rmtree(stopped / "checkpoints")
    qce_mpi.run(stopped / "job.toml", stopped, resume=True)
    runs.assert_same_results(stopped, tmp_path / "again")
    assert len(runs.files(stopped / "set-aside/earlier", "snapshots")) == 6


def test_someone_elses_files_with_our_names_are_never_removed(tmp_path):
    (tmp_path / "analysis.csv").write_text("mine")
    with pytest.raises(qce_mpi.InputError, match="holds results"):
        qce_mpi.run(runs.job(), tmp_path)
    for _ in range(2):
        qce_mpi.run(runs.job(), tmp_path, overwrite=True)
    assert (tmp_path / "set-aside/earlier/analysis.csv").read_text() == "mine"


def test_a_default_delta_follows_a_branchs_epsilon(tmp_path):
    qce_mpi.run(runs.job(model__anisotropy="fourfold", time__max_steps=1), tmp_path / "a")
    qce_mpi.restart(tmp_path / "a", {"model.epsilon": 2, "time.max_steps": 2}, tmp_path / "b")
    assert qce_mpi.load_job(tmp_path / "b/job.toml").model.delta == 0.05


def test_a_torn_last_row_is_dropped(stopped):
    with (stopped / "diagnostics.csv").open("a") as file:
        file.write("34,1.0,1,1,1,1,1,1,1,1\n3")
    result = qce_mpi.restart(stopped)
    assert runs.table(stopped)["step"].tolist() == list(range(result.step + 1))
