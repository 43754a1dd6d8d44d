#!/bin/bash
# A Slurm script that checkpoints before its limit and requeues itself.
#
#     sbatch --ntasks=64 --time=24:00:00 requeue.slurm JOB DIR [more arguments of `run`]
#
#SBATCH --job-name=qce_mpi
#SBATCH --ntasks=64
#SBATCH --time=24:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

# Load your MPI and activate your Python environment here.

job=${1:?give a job file} folder=${2:?give a run folder}
shift 2
most_requeues=${MOST_REQUEUES:-20}

# Slurm's warning reaches only this shell, so pass it on. The launcher forwards it to the ranks.
${LAUNCHER:-mpirun} -n "$SLURM_NTASKS" python -m qce_mpi run "$job" --out "$folder" --resume "$@" &
launcher=$!
trap 'kill -USR1 "$launcher"' USR1
while true; do
    wait "$launcher"  # returns early, above 128, when the trap runs
    status=$?
    [ "$status" -gt 128 ] && kill -0 "$launcher" 2>/dev/null || break
done

# 75 means "stopped early". Go on if that was for lack of time, and not because the user asked.
if [ "$status" = 75 ] && grep -Eq '"reason": "(SIGUSR1|Slurm|wall-time)' "$folder/status.json"; then
    if [ "${SLURM_RESTART_COUNT:-0}" -lt "$most_requeues" ]; then
        exec scontrol requeue "$SLURM_JOB_ID"
    fi
    echo "Not requeued: that has been done $most_requeues times. Submit the script again." >&2
fi
exit "$status"
