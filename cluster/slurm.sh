#!/usr/bin/env bash
# Start a run:    sbatch cluster/slurm.sh RUN fit autologistic map.csv
# Carry it on:    sbatch cluster/slurm.sh RUN
# Run cluster/install once before. A job that Slurm requeues carries on by itself.
#SBATCH --job-name=distmcml
#SBATCH --nodes=2
#SBATCH --exclusive
#SBATCH --no-kill
#SBATCH --time=04:00:00
#SBATCH --signal=B:TERM@60
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail
run="${1:?Give a run folder, and then the command.}"
shift

export PATH="${DISTMCML_ENV:-$HOME/distmcml-env}/bin:$PATH"
# A token for this job alone. It travels in the environment, where other users cannot see it.
RAY_AUTH_TOKEN="$(python -c 'import secrets; print(secrets.token_hex(32))')"
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token
# Nodes share the home folder, but Numba's cache has no lock, and their processors may differ.
export KERNELS="${XDG_CACHE_HOME:-$HOME/.cache}/distmcml/kernels"
export NUMBA_CACHE_DIR="$KERNELS/$SLURMD_NODENAME"
address="$(getent ahostsv4 "$SLURMD_NODENAME" | awk '{print $1; exit}')"

ray start --head --node-ip-address="$address" --port=6379 --include-dashboard=false \
    --disable-usage-stats >&2
if ((SLURM_JOB_NUM_NODES > 1)); then
    others=$((SLURM_JOB_NUM_NODES - 1))
    srun --nodes="$others" --ntasks="$others" --exclude="$SLURMD_NODENAME" --cpu-bind=none \
        --no-kill --kill-on-bad-exit=0 --wait=0 \
        bash -c 'NUMBA_CACHE_DIR="$KERNELS/$SLURMD_NODENAME" exec "$@"' - \
        ray start --address="$address:6379" --disable-usage-stats --block >&2 &
fi

if [[ ${SLURM_RESTART_COUNT:-0} -gt 0 && -e $run/run.json ]]; then
    set -- resume "$run" --keep-budget
elif (($# == 0)); then
    set -- resume "$run"
else
    set -- "$@" --out "$run"
fi
# With exec, Slurm's warning of the time limit reaches distmcml. Slurm ends Ray with the job.
exec distmcml "$@" --address "$address:6379"
