#!/usr/bin/env bash
# A BIDS study on SLURM, one job a task. All three folders must be on a shared file system.
# This driver is light but must stay alive: run it in tmux, or as a one-core job.
# If it stops, run it again. Options such as --container difusion.sif are passed on.
#
# usage: slurm_study.sh BIDS_DIR OUT_DIR WORK_DIR [OPTION...]
set -uo pipefail
bids=$1 out=$2 work=$3
shift 3

difusion bids "$bids" "$out" participant --worker slurm --work-dir "$work" \
  --config "$(dirname "$0")/cluster.toml" "$@"
status=$?
difusion bids "$bids" "$out" group && exit "$status"
