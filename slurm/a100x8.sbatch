#!/bin/bash
# One job on a node of eight A100s.
#SBATCH --job-name=hpctrg
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=8
#SBATCH --gpus-per-node=8
#SBATCH --cpus-per-task=4
#SBATCH --time=24:00:00
#SBATCH --signal=USR1@900
#SBATCH --open-mode=append
#SBATCH --requeue
##SBATCH --account=my-project
##SBATCH --partition=gpu

# module load cuda openmpi
source .venv/bin/activate

# MPICH needs --mpi=pmi2.
srun --mpi=pmix --cpus-per-task="$SLURM_CPUS_PER_TASK" --gpu-bind=none \
    hpctrg run jobs/ising4d.yaml --set compute.backend=cupy --set method.bond_dim=70 --set method.r=20
status=$?

# Status 75 is a stop at a checkpoint: go back into the queue, ten times at most.
if (( status == 75 && ${SLURM_RESTART_COUNT:-0} < 10 )); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
