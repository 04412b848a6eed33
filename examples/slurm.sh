#!/bin/bash
# One descent over four nodes: sbatch examples/slurm.sh FCIDUMP
# Submitting it again goes on from the checkpoint, on any number of nodes.
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=32
#SBATCH --mem=128G
#SBATCH --time=24:00:00
#SBATCH --requeue

export OMP_NUM_THREADS=$SLURM_CPUS_PER_TASK
export SLURM_KILL_BAD_EXIT=1  # a rank that fails ends the job

# --max-memory holds for each rank. --max-time leaves an hour for the checkpoint and extrapolation.
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" mcdfci --mpi "$1" --conv-tol 1e-5 --extrapolate \
  --max-memory $((SLURM_MEM_PER_NODE * 9 / 10)) --max-time 82800 --chkfile "$1.chk" --resume
