#!/bin/bash
# Run a study under Slurm:  sbatch demos/slurm.sh STUDY.toml OUTPUT_FOLDER
# If it runs out of time, submit the same line again: it goes on from the stored solves.
# Copies that are submitted at once wait for each other, and so form a chain.
#SBATCH --job-name=mlls-fem
#SBATCH --dependency=singleton
#SBATCH --ntasks=32
#SBATCH --mem-per-cpu=4G
#SBATCH --time=04:00:00

# Activate your environment here, so that mpirun and mlls-fem both come from it.

# Each rank has one core; this also spares the start-up of unused threads.
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

# Keep --walltime a few minutes under --time.
exec mpirun -n "$SLURM_NTASKS" mlls-fem run "${1:?give a study file}" \
    --out "${2:?give an output folder}" --walltime 03:55:00
