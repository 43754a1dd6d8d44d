#!/bin/bash
# A Slurm script that checkpoints before its limit and requeues itself.
#
#     sbatch --ntasks=64 --time=24:00:00 requeue.slurm JOB DIR [more arguments of `run`]
#
# It also goes on after preemption or the loss of a node. Two variables are optional: LAUNCHER
# replaces the launcher that it finds, and MOST_REQUEUES is 20.
#
#SBATCH --job-name=qce_mpi
#SBATCH --ntasks=64
#SBATCH --time=24:00:00
#SBATCH --requeue
#SBATCH --open-mode=append

# Load your MPI and activate your Python environment here, or before you submit.

job=${1:?give a job file} folder=${2:?give a run folder}
exec python -m qce_mpi supervise run "$job" --out "$folder" --resume "${@:3}"
