#!/usr/bin/env bash
# A BIDS study on SLURM, one job a task. All three folders must be on a shared file system.
# This driver is light but must stay alive: run it in tmux, or give it to sbatch.
# If it stops, run it again. Options such as --container difusion.sif are passed on.
#
# usage: slurm_study.sh BIDS_DIR OUT_DIR WORK_DIR [OPTION...]
set -uo pipefail
bids=$1 out=$2 work=$3
shift 3

# sbatch runs a copy of this script, but remembers where it was.
script=$0
if [ ! -e "$(dirname "$script")/cluster.toml" ] && [ -n "${SLURM_JOB_ID:-}" ]; then
  script=$(scontrol show job "$SLURM_JOB_ID" | sed -n 's/^ *Command=//p')
  script=${script%%.sh *} # some releases list its arguments after it
fi

difusion bids "$bids" "$out" participant --worker slurm --work-dir "$work" \
  --config "$(dirname "$script")/cluster.toml" "$@"
status=$?
difusion bids "$bids" "$out" group && exit "$status"
