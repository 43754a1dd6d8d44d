"""The batch scripts against stand-ins for the queues. tests/slurm has them on a real one."""

import os
import signal
import subprocess
import sys

import pytest

import qce_mpi
from qce_mpi.batch.policy import Ending, decide
from qce_mpi.batch.queues import JobState, Slurm
from tests.support import launch, runs
from tests.support.launch import cli, finish, the_error

SLURM = {"SLURM_NTASKS": "2", "SLURM_JOB_ID": "7"}


def stand_in(folder, name, text):
    (folder / name).write_text(f"#!/bin/sh\n{text}\n")
    (folder / name).chmod(0o755)
    return str(folder / name)


def submit(folder, script, *arguments, facts="", srun="exit 1", **environment):
    """The queue's commands print these facts when asked, and otherwise note their call."""
    (folder / "facts").write_text(facts)
    stand_in(folder, "scontrol", '[ "$1" = show ] && cat facts || echo scontrol "$@"')
    stand_in(folder, "qstat", "cat facts")
    stand_in(folder, "qsub", 'echo qsub "$@" round "$ROUND"')
    stand_in(folder, "srun", srun)
    path = f"{folder}:{os.path.dirname(sys.executable)}:{os.environ['PATH']}"
    return subprocess.Popen(
        ["bash", launch.ROOT / "jobs" / script, *arguments],
        env=launch.ENVIRONMENT | {"PATH": path} | environment,
        cwd=folder,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def endless(folder):
    return str(runs.job_file(folder, end=1e6, time__dt=0.01))


def test_a_warned_script_stops_its_run_and_requeues_a_bounded_number_of_times(tmp_path):
    words = [tmp_path, "requeue.slurm", endless(tmp_path), "a run"]
    # A shell script, as Intel's is, which a signal would kill. Its exit code says that all is done.
    slurm = SLURM | {"LAUNCHER": stand_in(tmp_path, "wrapper", 'mpirun "$@"; exit 0')}
    process = submit(*words, **slurm)
    launch.wait_until((tmp_path / "a run/diagnostics.csv").exists, process)
    process.send_signal(signal.SIGUSR1)
    assert "scontrol requeue 7" in finish(process).stdout
    assert runs.files(tmp_path / "a run", "checkpoints") and not (tmp_path / "a run/STOP").exists()

    facts = "JobId=7\n JobState=RUNNING\n RunTime=1-00:00:00 TimeLimit=1-00:00:01\n"
    last = finish(submit(*words, facts=facts, SLURM_RESTART_COUNT="20", **SLURM), 75)
    assert "MOST_REQUEUES is used up" in last.stderr and "Launching with `mpirun" in last.stderr
    assert qce_mpi.read_status(tmp_path / "a run")["reason"] == "wall-time limit of the queue"

    (tmp_path / "a run/STOP").touch()
    assert "scontrol" not in finish(submit(*words, **slurm), 75).stdout


def test_an_earlier_launchs_status_decides_nothing(tmp_path):
    job = runs.job_file(tmp_path, end=1e6, time__dt=0.01)
    assert qce_mpi.run(job, tmp_path / "run", max_walltime=0.1).reason == "wall-time limit"
    done = finish(submit(tmp_path, "requeue.slurm", job, "run", LAUNCHER="true", **SLURM), 1)
    assert "the run did not begin" in done.stderr and not done.stdout


def test_a_launcher_that_fails_once_is_tried_again(tmp_path):
    launcher = stand_in(tmp_path, "flaky", 'mkdir tried && exit 137; exec mpirun "$@"')
    job = runs.job_file(tmp_path, end=0.1)
    done = finish(submit(tmp_path, "requeue.slurm", job, "run", LAUNCHER=launcher, **SLURM))
    assert done.stderr.count("The launcher failed") == 1
    assert qce_mpi.read_status(tmp_path / "run")["state"] == "finished"


def test_mpirun_takes_over_from_an_srun_that_passes_only_its_trial(tmp_path):
    srun = 'case "$*" in *allreduce*) echo ranks: 2. ranks: 2. ;; *) exit 143 ;; esac'
    job = runs.job_file(tmp_path, end=0.1)
    said = finish(submit(tmp_path, "requeue.slurm", job, "run", srun=srun, **SLURM)).stderr
    assert said.count("Launching with `srun") == 2 and "Launching with `mpirun" in said
    assert qce_mpi.read_status(tmp_path / "run")["state"] == "finished"


def test_the_pbs_script_submits_itself_with_the_options_that_it_was_given(tmp_path):
    (tmp_path / "nodes").write_text("a\na\n")
    pbs = {"PBS_O_WORKDIR": str(tmp_path), "PBS_NODEFILE": "nodes", "PBS_JOBID": "5.head"}
    pbs |= {"JOB": endless(tmp_path), "DIR": "a run", "ROUND": "3", "PBS_ARRAY_INDEX": "6"}
    facts = (
        "Job Id: 5.head\n    Resource_List.walltime = 00:00:01\n"
        "    Submit_arguments = -l select=1:ncpus=2 -lwalltime=1 -q sh\n\tort -A alloys "
        "-W depend=afterok:4 -v JOB=job.toml requeue.pbs\n"
    )
    said = finish(submit(tmp_path, "requeue.pbs", facts=facts, **pbs)).stdout
    options = "-V -l select=1:ncpus=2 -lwalltime=1 -q short -A alloys -J 6-7:2"
    assert f"qsub {options} {launch.ROOT}/jobs/requeue.pbs round 4" in said
    assert qce_mpi.read_status(tmp_path / "a run")["ranks"] == 2


@pytest.mark.parametrize(
    ("ending", "requeues", "exit_status"),
    [
        (Ending("finished", "reached time.end", JobState.PREEMPTED), False, 0),
        (Ending("stopped", "time.max_steps", JobState.RUNNING), False, 0),
        (Ending("stopped", "STOP file", JobState.PREEMPTED), False, 75),
        (Ending("stopped", "STOP file", JobState.WITHDRAWN, was_asked=True), False, 75),
        (Ending("stopped", "SIGTERM", JobState.WITHDRAWN), False, 75),
        (Ending("stopped", "SIGTERM", JobState.OUT_OF_TIME), True, 75),
        (Ending("stopped", "wall-time limit", JobState.RUNNING, starts_anew=True), False, 75),
        (Ending("dead", None, JobState.RUNNING), True, 1),
        (Ending("dead", None, JobState.RUNNING, died_before=True), False, 1),
        (Ending("dead", None, JobState.PREEMPTED, died_before=True), True, 1),
        (Ending("failed", "No smaller step helped", JobState.RUNNING), False, 1),
        (Ending(None, None, JobState.PREEMPTED), True, 1),
        (Ending(None, None, JobState.OUT_OF_TIME), False, 1),
    ],
)
def test_what_becomes_of_each_ending(ending, requeues, exit_status):
    assert decide(ending, requeues_left=1)[:2] == (requeues, exit_status)
    is_preempted = ending.job is JobState.PREEMPTED
    assert decide(ending, requeues_left=0).requeues == (requeues and is_preempted)


def test_a_jobs_name_cannot_pass_for_its_facts(tmp_path, monkeypatch):
    facts = "JobId=7 JobName=a TimeLimit=00:00:09\n JobState=RUNNING\n RunTime=00:01:00 "
    facts += "TimeLimit=2-01:00:00\n PreemptTime=None\n Command=b JobState=CANCELLED"
    stand_in(tmp_path, "scontrol", f"echo '{facts}'")
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    assert Slurm().seconds_left() == 49 * 3600 - 60
    assert Slurm().state(was_terminated=True) is JobState.RUNNING


@pytest.mark.parametrize("words", [["restart", "run"], ["run", "job.toml"], []])
def test_only_a_command_with_one_folder_is_supervised(tmp_path, words):
    assert "--out DIR" in the_error(cli("supervise", *words, cwd=tmp_path, status=2))
    assert not os.listdir(tmp_path)
