#!/bin/bash
# jobs/eos.slurm COUNT INPUT [ARGS of pufe eos]
# An equation of state from COUNT volumes. Run it on the login node. It submits itself three times,
# and prints the ids: for the largest volume, which sets the basis of all; as an array of the other
# volumes; and for the fit.

# ---- Site settings, for one volume ----
#SBATCH --job-name=pufe-eos
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=8
#SBATCH --time=01:00:00
##SBATCH --account=PROJECT
##SBATCH --partition=PARTITION
# module load ...
PUFE=(pufe) # or (/path/to/.venv/bin/pufe), or (apptainer exec /path/to/pufe.sif pufe)
LAUNCHER=(srun --mpi=pmix --kill-on-bad-exit=0 --wait=60) # or (mpirun)
read -ra SBATCH_OPTIONS <<<"${PUFE_SBATCH_OPTIONS:-}"     # these override the lines above
# ---- End of site settings ----

set -euo pipefail

if [[ ${1:-} == --in-job ]]; then
    exec "${LAUNCHER[@]}" "${PUFE[@]}" eos "${@:2}" \
        ${SLURM_ARRAY_TASK_ID:+--point "$SLURM_ARRAY_TASK_ID"}
fi

if [[ $# -lt 2 || ! $1 =~ ^[1-9][0-9]*$ || $1 -lt 2 ]]; then
    echo "usage: jobs/eos.slurm COUNT INPUT [ARGS of pufe eos]," \
        "with COUNT the number of volumes" >&2
    exit 2
fi
count=$1
arguments=("${@:2}")
[[ " $* " == *" --volumes "* ]] || arguments+=(--count "$count")

submit() {
    sbatch --parsable --kill-on-invalid-dep=yes "${SBATCH_OPTIONS[@]}" "$@" \
        "$0" --in-job "${arguments[@]}" | cut -d';' -f1
}

largest=$(submit --array=$((count - 1)))
others=$(submit --array=0-$((count - 2)) --dependency="afterok:$largest")
fit=$(submit --dependency="afterok:$others")
printf '%s\n' "largest $largest" "others $others" "fit $fit"
