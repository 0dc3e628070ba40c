#!/bin/bash
# One array task for each point of a sweep, four at a time.
# Add your --account and --partition. MPICH needs --mpi=pmi2.
#SBATCH --job-name=hpctrg
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=2
#SBATCH --cpus-per-task=4
#SBATCH --gpus-per-node=2
#SBATCH --mem=32768M
#SBATCH --time=04:00:00
#SBATCH --array=0-10%4
#SBATCH --output=slurm-%A_%a.log
#SBATCH --open-mode=append
#SBATCH --signal=USR1@900
#SBATCH --requeue

folder=.
set -e
cd .
# module load cuda openmpi
source .venv/bin/activate
set +e
export HPCTRG_STOP_NOTE="$folder/stopped-$SLURM_JOB_ID"
rm -f "$HPCTRG_STOP_NOTE"

points=(0 1 2 3 4 5 6 7 8 9 10)
trap : USR1
srun --ntasks=2 --cpus-per-task=4 --export=ALL --kill-on-bad-exit=1 --gpu-bind=none --mpi=pmix \
    python -m hpctrg run jobs/ising4d-sweep.yaml --set compute.backend=cupy --time-limit 13950s --points "${points[$SLURM_ARRAY_TASK_ID]}"
status=$?

# 75: stopped at a checkpoint. 138: warned before it was ready to listen.
if [[ $status == 75 || $status == 138 || -e $HPCTRG_STOP_NOTE ]]; then
    rm -f "$HPCTRG_STOP_NOTE"
    if (( ${SLURM_RESTART_COUNT:-0} < 10 )); then
        scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
    else
        echo "hpctrg: slurm.max_requeues is reached; submit again to go on" >&2
    fi
    exit 75
fi
exit "$status"
