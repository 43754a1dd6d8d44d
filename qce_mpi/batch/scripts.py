"""The heads of batch scripts."""

from typing import NamedTuple


class System(NamedTuple):
    directives: str
    array: str  # the directive for tasks from 0 to {last}
    task: str  # the variable with a task's number
    preamble: str = ""

    def header(self, name: str, ranks: int, time: str, tasks: int = 1) -> str:
        lines = self.directives.format(name=name, ranks=ranks, time=time)
        return (
            f"#!/bin/bash\n{lines}{self.array.format(last=tasks - 1) * (tasks > 1)}{self.preamble}"
        )


SYSTEMS = {
    "slurm": System(
        "#SBATCH --job-name={name}\n#SBATCH --ntasks={ranks}\n#SBATCH --time={time}\n",
        array="#SBATCH --array=0-{last}\n",
        task="SLURM_ARRAY_TASK_ID",
    ),
    # Unlike sbatch, qsub passes on neither the environment nor the working directory unasked.
    "pbs": System(
        "#PBS -N {name}\n#PBS -l select={ranks}:ncpus=1:mpiprocs=1\n#PBS -l walltime={time}\n#PBS "
        "-V\n",
        array="#PBS -J 0-{last}\n",
        task="PBS_ARRAY_INDEX",
        preamble='\ncd "${PBS_O_WORKDIR:-.}" || exit 1\n',
    ),
}
