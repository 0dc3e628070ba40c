#!/bin/bash
# A strong-scaling study inside one allocation. Add --weak to grow D with the ranks.
#SBATCH --job-name=hpctrg-scaling
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=8
#SBATCH --gpus-per-node=8
#SBATCH --cpus-per-task=4
#SBATCH --time=04:00:00
##SBATCH --account=my-project
##SBATCH --partition=gpu

# module load cuda openmpi
source .venv/bin/activate

# MPICH needs --mpi=pmi2.
hpctrg scale jobs/ising4d.yaml --set compute.backend=cupy --set method.bond_dim=40 \
    --set lattice.steps=12 --ranks 1,2,4,8 \
    --launcher "srun --mpi=pmix --cpus-per-task=$SLURM_CPUS_PER_TASK --gpu-bind=none"
