"""The batch scripts and srun, on a real Slurm of two nodes. tools/slurm-drill runs these.

DRILL_PYTHON names the Python that the jobs use, with the mpirun that lies beside it.
"""

import json
import os
import sys
import tempfile
from pathlib import Path

import pytest

import qce_mpi
from tests.slurm.cluster import Cluster, wait_until
from tests.support import launch, runs

pytestmark = pytest.mark.slurm

PYTHON = Path(os.environ.get("DRILL_PYTHON", sys.executable))
SCRIPT = launch.ROOT / "jobs/requeue.slurm"
RANKS = "--ntasks=4"
STEPS = 150
JOB = f"""
grid = {{ shape = [12, 10, 9], boundary = ["periodic", "no-flux", "periodic"] }}
time = {{ end = {STEPS / 4}, dt = 0.25 }}
parallel.process_grid = [2, 2]
[output]
snapshots = {{ steps = 50 }}
checkpoints = {{ steps = 40 }}
morphology = {{ steps = 75 }}
"""
SMALL_JOB = "grid.shape = [16, 16]\ntime = { end = 1, dt = 0.1 }\n"


@pytest.fixture(scope="module")
def slurm():
    environment = launch.ENVIRONMENT | {
        "PATH": f"{PYTHON.parent}:{os.environ['PATH']}:/usr/sbin:/sbin",
        "PYTHONPATH": f"{launch.ROOT}:{Path(__file__).with_name('slow_steps')}",
        # Two nodes share one kernel here, which would fool UCX's choice of transport.
        "UCX_TLS": "tcp,self",
        # MPICH over UCX fails at random under srun, and mpirun would then be tested in its place.
        "MPIR_CVAR_CH4_NETMOD": "ofi",
        "FI_PROVIDER": "tcp",
    }
    with tempfile.TemporaryDirectory() as home, Cluster(home, environment) as cluster:
        try:
            cluster.start()
        except AssertionError as error:  # None of the product has run yet.
            pytest.exit(f"not run, since Slurm did not start here: {error}", returncode=77)
        yield cluster


@pytest.fixture(scope="module")
def unbroken(slurm, tmp_path_factory):
    """The run that every other must equal."""
    home = tmp_path_factory.mktemp("unbroken")
    (home / "job.toml").write_text(JOB)
    job = slurm.submit(RANKS, SCRIPT, "job.toml", "run", cwd=home)
    slurm.wait_until_empty()
    assert slurm.facts(job)["JobState"] == "COMPLETED", output(home)
    return home / "run"


@pytest.fixture
def user(slurm, tmp_path):
    yield User(slurm, tmp_path)
    print(output(tmp_path))
    slurm.run("scancel", "--me")
    slurm.wait_until_empty()


def output(home):
    return "".join(path.read_text() for path in sorted(home.glob("slurm-*.out")))


class User:
    def __init__(self, slurm, home):
        self.slurm, self.home, self.folder = slurm, home, home / "a run"
        (home / "job.toml").write_text(JOB)
        (home / "small.toml").write_text(SMALL_JOB)

    def run(self, *words):
        return self.slurm.run(*words, cwd=self.home)

    def sbatch(self, *words, **variables):
        setting = str(self.home / "step-seconds")
        return self.slurm.submit(*words, cwd=self.home, STEP_SECONDS=setting, **variables)

    def set_pace(self, step_seconds):
        (self.home / "step-seconds").write_text(str(step_seconds))

    def begin(self, *options, step=3, **variables):
        """Submit the shipped script, and wait until its run has come so far."""
        self.set_pace(0.2)
        job = self.sbatch(RANKS, *options, SCRIPT, "job.toml", self.folder, **variables)
        wait_until(lambda: self.status().get("step", 0) >= step, "the run to begin", 200)
        return job

    def status(self):
        path = self.folder / "status.json"
        return json.loads(path.read_text()) if path.exists() else {}

    def log(self):
        return (self.folder / "run.log").read_text()

    def wait_for_requeue(self, job):
        wait_until(lambda: self.slurm.facts(job)["Restarts"] != "0", "the job to be requeued")

    def finish(self, job, unbroken):
        self.set_pace(0)
        self.slurm.wait_until_empty()
        assert self.slurm.facts(job)["JobState"] == "COMPLETED"
        assert self.status()["state"] == "finished"
        runs.assert_same_results(unbroken, self.folder)


def test_ranks_on_two_hosts_agree_with_one_rank(unbroken, tmp_path):
    assert "Launching with `srun" in output(unbroken.parent)
    assert qce_mpi.read_status(unbroken)["neighbours"] == 1  # its peer along x is on the other node
    job = qce_mpi.load_job(unbroken / "job.toml", {"parallel.process_grid": None})
    qce_mpi.run(job, tmp_path)
    assert runs.final_field(unbroken) == pytest.approx(runs.final_field(tmp_path), abs=1e-5)
    domains = (runs.table(each, "morphology.csv")["domains"] for each in (unbroken, tmp_path))
    assert next(domains).tolist() == next(domains).tolist()


@pytest.mark.long
@pytest.mark.parametrize("launcher", ["", "mpirun"])
def test_a_short_time_limit_is_used_and_then_the_job_requeues_itself(user, unbroken, launcher):
    job = user.begin("--time=1", LAUNCHER=launcher)
    user.set_pace(1)
    user.wait_for_requeue(job)
    first = user.status()
    assert first["reason"] == "wall-time limit of the queue" and first["step"] > 10
    user.finish(job, unbroken)
    assert user.slurm.facts(job)["Restarts"] == "1"


@pytest.mark.parametrize("launcher", ["", pytest.param("mpirun", marks=pytest.mark.long)])
def test_a_job_that_is_preempted_with_grace_goes_on(user, unbroken, launcher):
    job = user.begin("--partition=grace", LAUNCHER=launcher)
    user.set_pace(3)
    user.sbatch("--partition=urgent", RANKS, "--wrap=sleep 1")
    user.wait_for_requeue(job)
    assert launcher or user.status()["state"] == "stopped"
    user.finish(job, unbroken)


@pytest.mark.long
def test_a_job_that_is_preempted_without_grace_goes_on(user, unbroken):
    job = user.begin()
    user.sbatch("--partition=urgent", RANKS, "--wrap=sleep 1")
    user.wait_for_requeue(job)
    user.finish(job, unbroken)
    assert user.slurm.facts(job)["Restarts"] == "1" and "start   from" in user.log()


def test_a_cancelled_job_saves_its_long_step_and_stays_cancelled(user, unbroken):
    job = user.begin()
    user.set_pace(11)
    reached = user.status()["step"]
    wait_until(lambda: user.status()["step"] > reached, "a long step")
    user.run("scancel", job)
    user.slurm.wait_until_empty()
    assert user.slurm.facts(job)["JobState"] == "CANCELLED"
    status = user.status()
    assert status["state"] == "stopped"
    assert runs.files(user.folder, "checkpoints")[-1].stem.endswith(f"{status['step']:012d}")
    user.set_pace(0)
    user.finish(user.sbatch(RANKS, SCRIPT, "job.toml", user.folder), unbroken)


@pytest.mark.long
@pytest.mark.parametrize("node", ["n2", "n1"])
def test_a_job_that_loses_a_node_goes_on(user, unbroken, node):
    job = user.begin(step=45)
    user.slurm.cut_power(node)
    user.wait_for_requeue(job)
    user.slurm.boot(node)
    user.finish(job, unbroken)
    assert "checkpoint_000000000040.h5" in user.log()


@pytest.mark.long
def test_a_stop_file_and_a_bad_job_are_not_requeued(user):
    stopped = user.begin()
    (user.folder / "STOP").touch()
    refused = user.sbatch(RANKS, SCRIPT, "job.toml", "other", "--set", "time.edn=1")
    user.slurm.wait_until_empty()
    for job, code in ((stopped, "75:0"), (refused, "2:0")):
        facts = user.slurm.facts(job)
        assert (facts["ExitCode"], facts["Restarts"]) == (code, "0")


def joining_option(unbroken):
    """The form of srun that the supervisor has found to work with this MPI."""
    return output(unbroken.parent).partition("Launching with `")[2].partition(" -n")[0].split()


def test_a_farm_runs_every_task_or_is_refused(user, unbroken):
    task = ["bash", "-c", "python -m qce_mpi small.toml --out run$SLURM_PROCID; exit $?"]
    done = user.run(*joining_option(unbroken), "-n2", *task)
    assert done.returncode and "--mpi=none" in done.stderr
    assert not list(user.home.glob("run?"))
    done = user.run("srun", "--mpi=none", "-n3", *task)
    assert done.returncode == 0, done.stderr
    assert [qce_mpi.read_status(p)["state"] for p in user.home.glob("run?")] == ["finished"] * 3


@pytest.mark.long
def test_tasks_behind_a_wrapper_are_one_run_or_are_refused(user, unbroken):
    task = ["-n3", "bash", "-c", "python -m qce_mpi small.toml; exit $?"]
    done = user.run("srun", "--mpi=none", *task)
    assert done.returncode and done.stderr.count("they would all do the whole run") == 1
    early = set(user.home.glob("run-*"))  # A task that starts seconds before the others goes ahead.
    assert len(early) <= 1
    done = user.run(*joining_option(unbroken), *task)
    assert done.returncode == 0, done.stderr
    (folder,) = set(user.home.glob("run-*")) - early
    assert qce_mpi.read_status(folder)["ranks"] == 3


@pytest.mark.long
def test_doctor_answers_in_a_shell_of_one_task(user):
    done = user.run("srun", "-n1", "bash", "-c", "python -m qce_mpi doctor; exit $?")
    assert done.returncode == 0 and "2 ranks" in done.stdout, done.stdout + done.stderr


@pytest.mark.long
def test_the_tasks_of_a_sweep_outlast_their_limit(user, unbroken):
    words = ["sweep", "job.toml", "--vary=initial.seed=1,0", "--out=seeds", "--ranks=4"]
    assert user.run("python", "-m", "qce_mpi", *words, "--batch=slurm").returncode == 0
    user.set_pace(0)
    array = user.sbatch("--time=1", "seeds/sweep.slurm")
    first = user.home / "seeds/initial.seed=1"
    user.folder = first
    wait_until(lambda: user.status().get("state") == "finished", "the first task")
    # The last task has the array's own number, and must not requeue the first along with it.
    user.set_pace(1)
    user.wait_for_requeue(f"{array}_1")
    user.folder = user.home / "seeds/initial.seed=0"
    user.finish(f"{array}_1", unbroken)
    assert user.slurm.facts(f"{array}_0")["Restarts"] == "0"
    assert (user.home / "seeds/sweep.csv").read_text().count("finished") == 2


@pytest.mark.long
def test_a_scaling_study_has_its_nodes_to_itself(user):
    words = ["scale", "small.toml", "--ranks=1,2,4", "--mode=strong", "--steps=5", "--batch=slurm"]
    assert user.run("python", "-m", "qce_mpi", *words).returncode == 0
    jobs = [user.sbatch(script) for script in sorted(user.home.glob("scaling/*.slurm"))]
    user.slurm.wait_until_empty()
    for facts in map(user.slurm.facts, jobs):
        assert (facts["JobState"], facts["OverSubscribe"]) == ("COMPLETED", "NO")
    found = qce_mpi.scale(out=user.home / "scaling", collect_only=True)
    assert [point["ranks"] for point in found["strong"]["measured"]] == [1, 2, 4]
