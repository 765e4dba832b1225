#!/bin/bash
# One participant in each task of a job array. For twelve participants:
#
#   sbatch --array=1-12 slurm_array.sh qmrifit.sif BIDS_DIR OUT_DIR [options]
#
#SBATCH --job-name=qmrifit
#SBATCH --cpus-per-task=4
#SBATCH --mem=8G
#SBATCH --time=01:00:00
set -euo pipefail
image=$1 bids=$(realpath "$2") out=$(realpath -m "$3")
shift 3

folders=("$bids"/sub-*/)
participant=$(basename "${folders[SLURM_ARRAY_TASK_ID - 1]}")
mkdir -p "$out"

# --cleanenv hides SLURM's variables, so the limits are passed on.
apptainer run --cleanenv --containall --bind "$bids:/data:ro,$out:/out" "$image" \
    /data /out participant --participant-label "$participant" \
    --nprocs "$SLURM_CPUS_PER_TASK" --mem-mb "$SLURM_MEM_PER_NODE" "$@"
