#!/bin/bash
# One array task for each point of a sweep, four at a time.
#SBATCH --job-name=hpctrg-sweep
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=2
#SBATCH --gpus-per-node=2
#SBATCH --cpus-per-task=4
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@900
#SBATCH --open-mode=append
#SBATCH --requeue
#SBATCH --array=0-10%4
##SBATCH --account=my-project
##SBATCH --partition=gpu

# module load cuda openmpi
source .venv/bin/activate

# MPICH needs --mpi=pmi2.
srun --mpi=pmix --cpus-per-task="$SLURM_CPUS_PER_TASK" --gpu-bind=none \
    hpctrg run jobs/ising4d-sweep.yaml --points "$SLURM_ARRAY_TASK_ID"
status=$?

# Status 75 is a stop at a checkpoint: go back into the queue, ten times at most.
if (( status == 75 && ${SLURM_RESTART_COUNT:-0} < 10 )); then
    scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
fi
exit "$status"
