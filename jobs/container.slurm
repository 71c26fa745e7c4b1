#!/bin/bash
# sbatch jobs/container.slurm INPUT [ARGS of pufe scf]
# One SCF run in the Docker image, under Apptainer (docs/cluster.md).
# SLURM starts a container for each rank.
# Near the time limit the run saves its state and exits 3; submit the job again to go on.

# ---- Site settings ----
#SBATCH --job-name=pufe-container
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=32
#SBATCH --time=04:00:00
##SBATCH --account=PROJECT
##SBATCH --partition=PARTITION
#SBATCH --signal=USR1@900
# module load apptainer
IMAGE=${PUFE_IMAGE:-pufe.sif}
BIND=$PWD # folders with the input, the potentials and the output, separated by commas
# ---- End of site settings ----

set -eu
if [[ ! -e $IMAGE ]]; then
    echo "container.slurm: there is no image $IMAGE;" \
        "build it (docs/cluster.md), or set PUFE_IMAGE to its path" >&2
    exit 2
fi

unset PYTHONPATH PYTHONHOME # the host's modules must not replace the image's
# The image's PMIx may differ in version from SLURM's, and cannot reach the host's MUNGE.
export PMIX_MCA_gds=hash PMIX_MCA_psec=native

exec srun --mpi=pmix --kill-on-bad-exit=0 --wait=60 \
    apptainer exec --bind "$BIND" "$IMAGE" pufe scf --restart "$@"
