#!/bin/bash
# A scaling study in one allocation. --weak grows D with the ranks.
# Add your --account and --partition. MPICH needs --mpi=pmi2.
#SBATCH --job-name=hpctrg
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=8
#SBATCH --cpus-per-task=4
#SBATCH --gpus-per-node=8
#SBATCH --mem=131072M
#SBATCH --time=04:00:00
#SBATCH --output=slurm-%j.log
#SBATCH --open-mode=append
#SBATCH --signal=USR1@1

folder=.
set -e
cd .
# module load cuda openmpi
source .venv/bin/activate
set +e
export HPCTRG_STOP_NOTE="$folder/stopped-$SLURM_JOB_ID"
rm -f "$HPCTRG_STOP_NOTE"

hpctrg scale jobs/ising4d.yaml --set compute.backend=cupy --set method.bond_dim=40 \
    --set lattice.steps=12 --ranks 1,2,4,8 \
    --launcher "srun --export=ALL --mpi=pmix --cpus-per-task=4 --gpu-bind=none"
