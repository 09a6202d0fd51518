#!/bin/bash
# Run a study under Slurm:  sbatch demos/slurm.sh STUDY.toml OUTPUT_FOLDER
# If it runs out of time, submit the same line again: it goes on from the stored solves.
# To queue several turns at once, give the study a name, and they wait for each other:
#     sbatch --job-name=wing --dependency=singleton demos/slurm.sh wing.toml out/wing
#SBATCH --job-name=mlls-fem
#SBATCH --ntasks=32
#SBATCH --mem-per-cpu=4G
#SBATCH --time=04:00:00

# Activate your environment here, so that mpirun and mlls-fem both come from it.

# Each rank has one core; this also spares the start-up of unused threads.
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

# End in good order before the job's time limit, if it has one: 5 minutes early, or halfway.
walltime=()
if end=$(SLURM_TIME_FORMAT=%s squeue -h -j "$SLURM_JOB_ID" -o %e) && [[ $end =~ ^[0-9]+$ ]]; then
    left=$((end - $(date +%s)))
    walltime=(--walltime $((left > 600 ? left - 300 : left / 2)))
fi

exec mpirun -n "$SLURM_NTASKS" mlls-fem run "${1:?give a study file}" \
    --out "${2:?give an output folder}" "${walltime[@]}"
