#!/bin/bash
# sbatch jobs/scf.slurm INPUT [ARGS of pufe scf]
# One SCF run over many nodes.
# Near the time limit it saves its state, and requeues itself to go on from there.

# ---- Site settings ----
#SBATCH --job-name=pufe-scf
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --time=04:00:00
##SBATCH --account=PROJECT
##SBATCH --partition=PARTITION
# The seconds of warning must cover the longest SCF step, its set-up, and writing state.h5.
#SBATCH --signal=B:USR1@900
#SBATCH --requeue
#SBATCH --open-mode=append
# module load ...
PUFE=(pufe) # or (/path/to/.venv/bin/pufe), or (apptainer exec /path/to/pufe.sif pufe)
# Ranks that stop in order all exit 3, and none may be killed for it.
# --wait ends those that outlive a lost rank.
LAUNCHER=(srun --mpi=pmix --kill-on-bad-exit=0 --wait=60) # or (mpirun)
MAX_REQUEUES=${PUFE_MAX_REQUEUES:-10}
# ---- End of site settings ----

set -u
UNFINISHED=3 # pufe's exit status, after a signal and after solver.max_iterations alike
requeues=${SLURM_RESTART_COUNT:-0}
warned=false

say() { echo "scf.slurm: $*" >&2; }

# In the background, since bash runs no trap while it waits for a command in the foreground.
"${LAUNCHER[@]}" "${PUFE[@]}" scf --restart "$@" &
launcher=$!
trap 'warned=true; kill -USR1 $launcher 2>/dev/null' USR1

# A trap ends `wait` early. Once the launcher is gone, `wait` gives its status.
while kill -0 $launcher 2>/dev/null; do
    wait $launcher
done
wait $launcher
status=$?

if ((status != UNFINISHED)); then
    exit $status
elif ! $warned; then
    say "not requeued, since the time limit is not what stopped the run"
elif ((requeues >= MAX_REQUEUES)); then
    say "not requeued, since MAX_REQUEUES = $MAX_REQUEUES is reached;" \
        "if the residual is falling, submit the job again"
else
    say "near the time limit: requeue $((requeues + 1)) of at most $MAX_REQUEUES"
    scontrol requeue "$SLURM_JOB_ID" ||
        say "SLURM refused the requeue; submit the job again to go on"
fi
exit $status
