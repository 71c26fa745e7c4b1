#!/bin/bash
# sbatch jobs/scaling.slurm INPUT [ARGS of pufe scf]
# Strong and weak scaling on this cluster: INPUT on 1, 2, 4, ... nodes,
# and as many copies of its cell as nodes.
# The runs go to scaling/, and jobs/scaling.py makes a table and scaling/scaling.png from them.

# ---- Site settings ----
#SBATCH --job-name=pufe-scaling
#SBATCH --nodes=8
#SBATCH --ntasks-per-node=32
#SBATCH --exclusive
#SBATCH --time=02:00:00
##SBATCH --account=PROJECT
##SBATCH --partition=PARTITION
# module load ...
PUFE=(pufe) # or (/path/to/.venv/bin/pufe), or (apptainer exec /path/to/pufe.sif pufe)
LAUNCHER=(srun --mpi=pmix --kill-on-bad-exit=0 --wait=60)
DRAW=(python3 "${PUFE_JOBS:-jobs}/scaling.py") # a Python with Matplotlib
FEWEST=${PUFE_FEWEST_RANKS:-$((SLURM_NTASKS / SLURM_JOB_NUM_NODES))} # the ranks of the smallest run
STEPS=4
# ---- End of site settings ----

set -u
UNFINISHED=3 # pufe's exit status after solver.max_iterations
per_node=$((SLURM_NTASKS / SLURM_JOB_NUM_NODES))

# run NAME RANKS ARGS...
run() {
    local nodes=$((($2 + per_node - 1) / per_node))
    "${LAUNCHER[@]}" --ntasks="$2" --nodes="$nodes" "${PUFE[@]}" scf "${@:3}" \
        --set "solver.max_iterations=$STEPS" --output "scaling/$1-$2"
    local status=$?
    ((status == 0 || status == UNFINISHED)) || exit $status
}

run warm "$FEWEST" "$@" # fills the cache of atoms, which the timed runs then share
copies=(1 1 1)
for ((ranks = FEWEST, axis = 0; ranks <= SLURM_NTASKS; ranks *= 2, axis = (axis + 1) % 3)); do
    run strong $ranks "$@"
    run weak $ranks "$@" --set "structure.repeat=[${copies[0]},${copies[1]},${copies[2]}]"
    copies[axis]=$((2 * copies[axis]))
done
"${DRAW[@]}" scaling
