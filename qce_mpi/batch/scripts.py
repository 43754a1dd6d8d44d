"""This module writes the batch scripts of studies.

Like the shipped scripts, they leave every decision to `supervise`.
"""

import shlex
import sys
from collections.abc import Sequence
from typing import NamedTuple


class System(NamedTuple):
    directives: str
    exclusive: str  # the directive for nodes that no other job shares
    array: str  # the directive for tasks from 0 to {last}
    task: str  # the variable with a task's number
    preamble: str = ""

    def script(
        self,
        name: str,
        words: Sequence[str],
        *,
        ranks: int,
        time: str,
        launcher: str | None = None,
        is_exclusive: bool = False,
        tasks: int | None = None,
    ) -> str:
        """Return a script that supervises the command `words`.

        Each task of an array appends its number to the command.
        """
        head = self.directives.format(name=name, ranks=ranks, time=time)
        if is_exclusive:
            head += self.exclusive
        if tasks is not None and tasks > 1:
            head += self.array.format(last=tasks - 1)
        options = ["--ranks", str(ranks), *(["--launcher", launcher] if launcher else [])]
        command = shlex.join([sys.executable, "-m", "qce_mpi", "supervise", *options])
        command += f' --script "$0" {shlex.join(words)}'
        if tasks is not None:
            command += f' "${{{self.task}:-0}}"'
        return f"#!/bin/bash\n{head}{self.preamble}\nexec {command}\n"


SYSTEMS = {
    "slurm": System(
        "#SBATCH --job-name={name}\n#SBATCH --ntasks={ranks}\n#SBATCH --time={time}\n"
        "#SBATCH --requeue\n#SBATCH --open-mode=append\n",
        exclusive="#SBATCH --exclusive\n",
        array="#SBATCH --array=0-{last}\n",
        task="SLURM_ARRAY_TASK_ID",
    ),
    # Unlike sbatch, qsub passes on neither the environment nor the working directory unasked.
    "pbs": System(
        "#PBS -N {name}\n#PBS -l select={ranks}:ncpus=1:mpiprocs=1\n#PBS -l walltime={time}\n"
        "#PBS -r y\n#PBS -V\n",
        exclusive="#PBS -l place=excl\n",
        array="#PBS -J 0-{last}\n",
        task="PBS_ARRAY_INDEX",
        preamble='\ncd "${PBS_O_WORKDIR:-.}" || exit 1\n',
    ),
}
