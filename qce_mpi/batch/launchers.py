"""This module tries launchers, to find one whose processes become the ranks of one run."""

import os
import shlex
import shutil
import signal
import subprocess
import sys

from qce_mpi.parallel.environment import launch_command, launch_environment

TRIAL_SECONDS = 45
# A task that dies must not leave the others waiting.
_SRUN = "srun --kill-on-bad-exit=1"
_GREETING = "from mpi4py import MPI; count = MPI.COMM_WORLD.allreduce(1); print(f'ranks: {count}.')"


def slurm_launcher(ranks: int) -> str | None:
    """Return a form of srun that works with this MPI, if there is one.

    When a job is cancelled or preempted, srun lets the ranks finish their step and save it. mpirun
    kills them after a second.
    """
    if shutil.which("srun") is None:
        return None
    forms = (_SRUN, f"{_SRUN} --mpi=pmix", f"{_SRUN} --mpi=pmi2")
    return next((form for form in forms if launch_fault(min(ranks, 2), form) is None), None)


def launch_fault(ranks: int, launcher: str | None = None) -> str | None:
    """Say what goes wrong when the launcher starts so many ranks, or return None."""
    command = launch_command(ranks, launcher)
    trial = run_launcher([*command, sys.executable, "-c", _GREETING], TRIAL_SECONDS)
    if trial is None:
        return f"`{shlex.join(command)}` did not start its ranks within {TRIAL_SECONDS} s"
    if trial.stdout.count(f"ranks: {ranks}.") == ranks:
        return None
    if "ranks: 1." in trial.stdout:
        return f"`{shlex.join(command)}` started processes that are each rank 0 of 1"
    return f"`{shlex.join(command)}` failed:\n{trial.stderr.strip()[-800:]}"


def run_launcher(command: list[str], seconds: float) -> subprocess.CompletedProcess[str] | None:
    """Run a command and return its result. On a timeout, end its processes and return None."""
    with subprocess.Popen(
        command,
        env=launch_environment(),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        errors="replace",
        process_group=0,
    ) as process:
        try:
            out, err = process.communicate(timeout=seconds)
        except BaseException as error:
            os.killpg(process.pid, signal.SIGTERM)
            try:
                process.wait(10)
            except subprocess.TimeoutExpired:
                os.killpg(process.pid, signal.SIGKILL)
            if isinstance(error, subprocess.TimeoutExpired):
                return None
            raise
    return subprocess.CompletedProcess(command, process.returncode, out, err)
