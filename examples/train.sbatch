#!/usr/bin/env bash
# sbatch examples/train.sbatch --config multi_gpu.yaml
# Two minutes before time is up, the run saves a checkpoint and the job is queued again. It then goes on by itself.
#SBATCH --job-name=lit-guard
#SBATCH --time=04:00:00
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --requeue
#SBATCH --signal=USR1@120
#SBATCH --open-mode=append
set -euo pipefail

# SLURM signals the steps that srun starts, and not this script.
srun lit-guard train "$@" --trainer.devices="$SLURM_NTASKS_PER_NODE" --trainer.num_nodes="$SLURM_NNODES"
