#!/bin/bash
# One job on eight nodes of eight GPUs.
# Add your --account and --partition. MPICH needs --mpi=pmi2.
#SBATCH --job-name=hpctrg
#SBATCH --nodes=8
#SBATCH --ntasks-per-node=8
#SBATCH --cpus-per-task=4
#SBATCH --gpus-per-node=8
#SBATCH --mem=131072M
#SBATCH --time=24:00:00
#SBATCH --output=slurm-%j.log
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

trap : USR1
srun --ntasks=64 --cpus-per-task=4 --export=ALL --kill-on-bad-exit=1 --gpu-bind=none --mpi=pmix \
    python -m hpctrg run jobs/ising4d.yaml --set compute.backend=cupy --set method.bond_dim=100 --time-limit 85950s
status=$?

# 75: stopped at a checkpoint. 138: warned before it was ready to listen.
if [[ $status == 75 || $status == 138 || -e $HPCTRG_STOP_NOTE ]]; then
    rm -f "$HPCTRG_STOP_NOTE"
    if (( ${SLURM_RESTART_COUNT:-0} < 10 )); then
        scontrol requeue "$SLURM_JOB_ID"
    else
        echo "hpctrg: slurm.max_requeues is reached; submit again to go on" >&2
    fi
    exit 75
fi
exit "$status"
