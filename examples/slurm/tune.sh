#!/usr/bin/env bash
# Tunes train.py with a Slurm job for each trial: examples/slurm/tune.sh [N_TRIALS]
# Run it where sbatch works, in a directory that the nodes share. Run it again to go on.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)

if [ ! -d slurm_study ]; then
  lazygp init -C slurm_study --direction maximize --max_steps 20 --seed 0 \
    --param lr:logscale_float:1e-4:0.3 --param width:logscale_int:8:256 \
    --runner slurm --sbatch "--time 10 --cpus-per-task 1" \
    python "$here/train.py" --epochs 20
fi
lazygp run -C slurm_study --total_trials "${1:-30}" --n_parallel 4
lazygp exp -C slurm_study
