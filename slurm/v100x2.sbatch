#!/bin/bash
# One job on two V100s.
#SBATCH --job-name=hpctrg
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=2
#SBATCH --gpus-per-node=2
#SBATCH --cpus-per-task=4
#SBATCH --time=12:00:00
#SBATCH --signal=USR1@900
#SBATCH --open-mode=append
#SBATCH --requeue
##SBATCH --account=my-project
##SBATCH --partition=gpu

# module load cuda openmpi
source .venv/bin/activate

# MPICH needs --mpi=pmi2.
srun --mpi=pmix --cpus-per-task="$SLURM_CPUS_PER_TASK" --gpu-bind=none \
    hpctrg run jobs/ising4d.yaml --set compute.backend=cupy --set method.bond_dim=54
status=$?

# Status 75 is a stop at a checkpoint: go back into the queue, ten times at most.
if (( status == 75 && ${SLURM_RESTART_COUNT:-0} < 10 )); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
