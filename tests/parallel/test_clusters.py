"""Launchers, shells, communicators and memory limits, as clusters have them."""

import json
import os
import resource
import signal
from pathlib import Path

import pytest

import qce_mpi
from qce_mpi.job.values import seconds
from qce_mpi.parallel.team import Team
from qce_mpi.simulation import memory
from qce_mpi.simulation.description import dry_run
from qce_mpi.simulation.plan import Plan, choose_backend
from qce_mpi.spectral import exchange
from qce_mpi.spectral.exchange import window_bytes
from tests.support import launch, runs
from tests.support.launch import cli, finish, on_ranks, start

GIB = 2**30


def in_a_task(number):
    """What a shell or a script that srun has started passes on."""
    names = ("JOBID", "JOB_ID", "NNODES", "TASK_PID")
    step = {"PROCID": number, "STEP_NUM_TASKS": 8, "STEP_ID": 0, "STEPID": 0, "NODELIST": "n1"}
    return {f"SLURM_{k}": str(v) for k, v in (dict.fromkeys(names, 1) | step).items()}


@pytest.mark.parametrize("task", [0, 3])
def test_commands_work_in_an_interactive_shell_and_in_a_task_farm(tmp_path, task):
    cli(runs.job_file(tmp_path, end=0.01), "--out", tmp_path / "run", env=in_a_task(task))
    done = cli("status", tmp_path / "run", "--json", env=in_a_task(task))
    assert json.loads(done.stdout)["state"] == "finished"


def test_slurms_own_tasks_are_still_refused_a_foreign_mpi(tmp_path):
    script = "import os, sys; os.environ['SLURM_TASK_PID'] = str(os.getpid()); "
    script += "from qce_mpi.cli.main import main; sys.exit(main([]))"
    tasks = {"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "8"}
    done = finish(start("-c", script, ranks=None, cwd=tmp_path, env=tasks), 2)
    assert "each is rank 0 of 1" in launch.the_error(done)


def test_under_mpirun_one_command_speaks_once_and_a_farm_runs_each():
    assert cli("example", "pbs", ranks=2).stdout.count("#!/bin/bash") == 1
    farm = "import os; from qce_mpi.cli.main import main; "
    farm += "main(['example', ['pbs', 'slurm'][int(os.environ['OMPI_COMM_WORLD_RANK'])]])"
    said = finish(start("-c", farm, ranks=2)).stdout
    assert "#PBS" in said and "#SBATCH" in said


@pytest.mark.parametrize(
    "own", ["main(['restart', rank])", "os.chdir(rank) or main(['restart', '.'])"]
)
def test_tasks_that_joined_with_different_arguments_are_refused(tmp_path, own):
    for rank in "01":
        qce_mpi.run(runs.job(time__max_steps=2), tmp_path / rank)
    before = runs.contents(tmp_path)
    farm = "import os, sys; from qce_mpi.cli.main import main; "
    farm += f"rank = os.environ['OMPI_COMM_WORLD_RANK']; sys.exit({own})"
    error = launch.the_error(finish(start("-c", farm, ranks=2, cwd=tmp_path), 2))
    assert "Rank 1 was given" in error and "--mpi=none" in error
    assert runs.contents(tmp_path) == before


def on_part_of_a_cartesian_grid():
    from mpi4py import MPI

    row = MPI.COMM_WORLD.Create_cart([2, 2]).Sub([False, True])
    for backend in ("auto", "fftw"):
        job = runs.job(end=0.02, time__dt=0.01, parallel__backend=backend)
        with qce_mpi.Simulation(job, row) as split, qce_mpi.Simulation(job, MPI.COMM_SELF) as alone:
            assert split.run().energy == pytest.approx(alone.run().energy, rel=1e-12)
    with pytest.raises(qce_mpi.InputError, match="intracommunicator"):
        qce_mpi.Simulation(job, MPI.COMM_NULL)


@pytest.mark.long
def test_a_communicator_with_a_topology():
    on_ranks(4, on_part_of_a_cartesian_grid)


@pytest.fixture
def machine(tmp_path, monkeypatch):
    def write(files):
        for name, text in (files | {"proc/meminfo": f"MemAvailable: {500 * 2**20} kB"}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(str(text))

    monkeypatch.setattr(memory, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path / "groups")
    return write


def test_a_control_groups_limit_is_a_total(machine):
    machine(
        {
            "proc/self/cgroup": "0::/job/step\n",
            "groups/job/step/memory.max": "max",
            "groups/job/memory.max": 60 * GIB,
        }
    )
    assert memory.available_bytes(64) == 60 * GIB - 64 * memory.PROCESS_BYTES
    machine(
        {
            "groups/job/memory.current": 20 * GIB,
            "groups/job/memory.stat": f"inactive_file {8 * GIB}",
        }
    )
    assert memory.available_bytes(64) == 48 * GIB
    assert "48 GiB free" in dry_run(runs.job((864,) * 3), 64)


def test_under_version_1_only_the_memory_controllers_path_counts(machine):
    machine(
        {
            "proc/self/cgroup": "5:cpu,cpuacct:/small\n4:memory:/job\n",
            "groups/memory/small/memory.limit_in_bytes": GIB,
            "groups/memory/job/memory.limit_in_bytes": 60 * GIB,
            "groups/memory/job/memory.usage_in_bytes": 10 * GIB,
        }
    )
    assert memory.available_bytes() == 50 * GIB


def test_the_guard_on_counts_knows_how_many_fields_travel():
    assert "2 slabs" in dry_run(runs.job((1024,) * 3), 2)
    with pytest.raises(qce_mpi.InputError, match="4 fields.*more than MPI can count"):
        dry_run(runs.job((1024,) * 3, model__anisotropy="fourfold"), 2)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("30", 30),
        ("90m", 5400),
        ("2h", 7200),
        ("1h 30min", 5400),
        ("1.5 Hours", 5400),
        ("1-12", 129600),
        ("1-12:30", 131400),
        ("2-00:00:05", 172805),
    ],
)
def test_durations(text, expected):
    assert seconds(text) == expected


@pytest.mark.parametrize("text", ["", "10:30", "m", "30m2h", "0s", "-5"])
def test_doubtful_durations_are_refused(text):
    with pytest.raises(ValueError, match="90m"):
        seconds(text)


def test_a_run_says_how_it_read_its_wall_time(tmp_path):
    qce_mpi.run(runs.job(end=1e-3), tmp_path, max_walltime="30")
    assert (
        "read as 30 seconds (00:00:30); for minutes, write 30m"
        in (tmp_path / "run.log").read_text()
    )


def test_pbs_scripts_keep_the_users_environment(tmp_path):
    (script,) = qce_mpi.scale(runs.job(), [1], out=tmp_path, modes=["strong"], batch="pbs")[
        "scripts"
    ]
    for path in (script, launch.ROOT / "jobs/requeue.pbs"):
        with open(path) as file:
            assert "#PBS -V\n" in list(file)


def endless(tmp_path, **more):
    job = runs.job_file(tmp_path, end=1e6, time__dt=0.01)
    process = start("-m", "qce_mpi", job, "--out", tmp_path / "run", ranks=None, **more)
    launch.wait_until((tmp_path / "run/diagnostics.csv").exists, process)
    return process


@pytest.mark.parametrize("name", ["SIGXCPU", "SIGUSR2", "SIGHUP"])
def test_more_signals_stop_a_run_cleanly(tmp_path, name):
    earlier = signal.signal(signal.SIGHUP, signal.SIG_DFL)  # even if the tests run under nohup
    process = endless(tmp_path)
    signal.signal(signal.SIGHUP, earlier)
    process.send_signal(getattr(signal, name))
    finish(process, 75)
    assert qce_mpi.read_status(tmp_path / "run")["reason"] == name
    assert runs.files(tmp_path / "run", "checkpoints")


def test_nohup_still_works(tmp_path):
    earlier = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    process = endless(tmp_path)
    signal.signal(signal.SIGHUP, earlier)
    process.send_signal(signal.SIGHUP)
    process.send_signal(signal.SIGTERM)
    finish(process, 75)
    assert qce_mpi.read_status(tmp_path / "run")["reason"] == "SIGTERM"


@pytest.mark.parametrize(("name", "more"), [("SIGINT", []), ("SIGTERM", ["--dry-run"])])
def test_with_nothing_to_save_a_signal_ends_the_set_up_at_once(tmp_path, name, more):
    os.mkfifo(tmp_path / "job.toml")  # reading it waits for as long as we like
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = start("-m", "qce_mpi", tmp_path / "job.toml", *more, ranks=None, cwd=tmp_path)
    signal.signal(signal.SIGINT, earlier)
    with open(tmp_path / "job.toml", "w"):
        process.send_signal(getattr(signal, name))
        assert finish(process, -getattr(signal, name)).stderr == ""


def test_tasks_with_one_command_that_did_not_join_are_refused(tmp_path):
    job, cache = runs.job_file(tmp_path, end=0.01), {"QCE_MPI_CACHE": str(tmp_path / "cache")}
    tasks = [
        start("-m", "qce_mpi", job, ranks=None, cwd=tmp_path, env=in_a_task(number) | cache)
        for number in (0, 1)
    ]
    silent, reporting = sorted((finish(task, 2) for task in tasks), key=lambda done: done.stderr)
    assert "--mpi=pmix" in launch.the_error(reporting) and silent.stderr == ""
    assert not list(tmp_path.glob("run-*")) and not os.listdir(tmp_path / "cache")


def step_within_a_limit(name):
    """There is room for a rank's own arrays, but not for its node's shared window."""
    job = runs.job((160, 160, 160), model__anisotropy="fourfold")
    with Team() as team:
        plan = Plan.of(job, team.size, choose_backend(job, team)[0])
        with qce_mpi.Simulation(runs.job((16, 16, 16), model__anisotropy="fourfold")) as small:
            small.step()  # so that the libraries are mapped already
        window = team.size * window_bytes(plan.tiling, plan.demand)
        mapped = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        limits = {"AS": mapped + plan.array_bytes() + window // 2, "FSIZE": window // 2}
        resource.setrlimit(getattr(resource, f"RLIMIT_{name}"), (limits[name],) * 2)
    with qce_mpi.Simulation(job) as simulation:
        assert simulation._engine.transform.neighbours == 1
        before = simulation.energy
        assert simulation.step().energy < before


@pytest.mark.parametrize("name", ["AS", pytest.param("FSIZE", marks=pytest.mark.long)])
def test_under_a_ulimit_the_ranks_send_messages(name):
    on_ranks(4, step_within_a_limit, name)


def lose_the_window_on_one_rank():
    from mpi4py import MPI

    def refuse(*arguments):
        raise MPI.Exception(MPI.ERR_WIN)

    exchange._WINDOW_SECONDS = 1
    if MPI.COMM_WORLD.rank == 0:
        exchange.window.Window = refuse
    qce_mpi.Simulation(runs.job())


def test_a_window_that_one_rank_is_refused_does_not_hang_the_others():
    done = on_ranks(2, lose_the_window_on_one_rank, status=1)
    assert 'parallel.exchange = "messages"' in launch.the_error(done)


def test_memory_that_runs_out_is_one_plain_error(tmp_path):
    job = runs.job_file(tmp_path, (2**15, 2**15, 2**15), limits__check_memory=False)
    assert "The memory ran out" in launch.the_error(cli(job, cwd=tmp_path, status=1))
