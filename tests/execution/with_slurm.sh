#!/usr/bin/env bash
# Runs a command beside a real one-node SLURM with accounting and a pretend GPU. Needs root.
# The cluster has network and process namespaces of its own: nothing outside can reach its
# daemons, and they all end with the command. Its ordinary user, `student`, exists only in them.
set -euo pipefail

if [ "${1:-}" != --inside ]; then
  place=$(mktemp -d)
  trap 'rm -rf "$place"' EXIT
  chmod 755 "$place"
  unshare --net --pid --fork --kill-child --mount-proc bash "$0" --inside "$place" "$@"
  exit
fi
place=$2
shift 2
host=$(hostname -s)
# shellcheck source=tests/execution/slurm_parts.sh
. "$(dirname "$0")/slurm_parts.sh"

ip link set lo up
ip address add 127.0.0.2/8 dev lo # the resolver ignores a host that has 127.0.0.1 alone
mknod "$place/gpu" c 1 3
echo "Name=gpu File=$place/gpu" >"$place/gres.conf"
# A job fails if it cannot use its GPU, so only a test that asks is told of the pretend one.
# shellcheck disable=SC2016
printf '%s\n' >"$place/prolog" '#!/bin/sh' '[ "$SHOW_PRETEND_GPU" ] || echo unset SLURM_JOB_GPUS'
chmod +x "$place/prolog"

install -d -o 54321 -g 54321 "$place/home"
echo "student:x:54321:54321::$place/home:/bin/sh" | cat /etc/passwd - >"$place/passwd"
echo "student:x:54321:" | cat /etc/group - >"$place/group"
for file in passwd group; do mount --bind "$place/$file" "/etc/$file"; done

configure_basics
configure "SlurmctldHost=$host(127.0.0.1)" "TaskProlog=$place/prolog" \
  JobAcctGatherType=jobacct_gather/linux JobAcctGatherParams=OverMemoryKill JobAcctGatherFrequency=task=2 \
  AccountingStorageTRES=gres/gpu GresTypes=gpu \
  "NodeName=$host NodeAddr=127.0.0.1 CPUs=8 RealMemory=32000 Gres=gpu:1" \
  "PartitionName=cpu Nodes=ALL Default=YES" "PartitionName=gpu Nodes=ALL"
start_munge
start_accounting 127.0.0.1
sacctmgr --immediate add user student account=root >>"$place/accounts.log" 2>&1
slurmctld
slurmd
patiently nodes_are_idle
"$@"
