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

# Slurm's warning reaches only this shell, and some launchers die of a signal. So ask the run by a
# STOP file, marked to tell it from the user's own.
stop=$folder/STOP mark="the batch script's time is nearly up" warned=no
ask_to_stop() {
    [ ! -e "$stop" ] || return 0
    warned=yes
    mkdir -p -- "$folder" && echo "$mark" >"$stop"
}
take_back() { if grep -qsxF -- "$mark" "$stop"; then rm -f -- "$stop"; fi; }

take_back  # of an earlier round that was killed
trap ask_to_stop USR1
${LAUNCHER:-mpirun} -n "$SLURM_NTASKS" python -m qce_mpi run "$job" --out "$folder" --resume "$@" &
launcher=$!
while kill -0 "$launcher" 2>/dev/null; do
    wait "$launcher"  # returns early when the trap runs
done
wait "$launcher"
status=$?
take_back

# 75 means "stopped early". Go on if that was for lack of time, and not because the user asked.
reasons='SIGUSR|SIGXCPU|Slurm|wall-time'
[ "$warned" = no ] || reasons="$reasons|STOP"
if [ "$status" = 75 ] && grep -Eq "\"reason\": \"($reasons)" -- "$folder/status.json"; then
    if [ "${SLURM_RESTART_COUNT:-0}" -lt "$most_requeues" ]; then
        exec scontrol requeue "$SLURM_JOB_ID"
    fi
    echo "Not requeued: that has been done $most_requeues times. Submit the script again." >&2
fi
exit "$status"
