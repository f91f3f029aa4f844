#!/usr/bin/env bash
# Runs a command on the login host of a real SLURM with a controller and three nodes. Needs root.
# usage: with_hosts.sh accounting|bare COMMAND...
#
# Each host has network and hostname namespaces of its own, joined by a bridge that is itself in a
# new network namespace: nothing outside is reached or changed, and all ends with the command.
# With accounting, SLURM requeues the jobs that it cuts off; a bare cluster does neither.
# In the work folder $DIFUSION_TEST_CLUSTER/work, no host sees another's locks, as with localflock.
set -euo pipefail

if [ "${1:-}" != --inside ]; then
  place=$(mktemp -d)
  trap 'rm -rf "$place"' EXIT
  chmod 755 "$place"
  unshare --net --uts --pid --fork --kill-child --mount-proc bash "$0" --inside "$place" "$@"
  exit
fi
place=$2 kind=$3
shift 3
# shellcheck source=tests/execution/slurm_parts.sh
. "$(dirname "$0")/slurm_parts.sh"
export DIFUSION_TEST_CLUSTER=$place

network=192.0.2 # reserved for examples
hostname login
printf '%s\n' >"$place/hosts" "127.0.0.1 localhost" "$network.1 login"
echo "hosts: files" | cat - <(grep -v ^hosts: /etc/nsswitch.conf) >"$place/nsswitch.conf"
for file in hosts nsswitch.conf; do mount --bind "$place/$file" "/etc/$file"; done
ip link set lo up
ip link add switch type bridge
ip address add "$network.1/24" dev switch
ip link set switch up
mkdir -p "$place/work/locks"

# usage: add_host NAME NUMBER. Afterwards, `$place/on-NAME COMMAND...` runs a command there.
add_host() {
  touch "$place/$1".{net,uts}
  unshare "--net=$place/$1.net" "--uts=$place/$1.uts" hostname "$1"
  printf '#!/bin/sh\nexec nsenter --net=%s.net --uts=%s.uts "$@"\n' "$place/$1" "$place/$1" >"$place/on-$1"
  chmod +x "$place/on-$1"
  echo "$network.$2 $1" >>"$place/hosts"
  "$place/on-$1" ip link add cable type veth peer name "$1" netns $$
  ip link set "$1" master switch up
  "$place/on-$1" sh -ec "ip address add $network.$2/24 dev cable; ip link set cable up; ip link set lo up"
}

# Killing the process in NAME.power ends all that runs on the node, as a power cut would.
start_node() {
  # shellcheck disable=SC2016
  "$place/on-$1" unshare --pid --fork --kill-child --mount-proc \
    bash -ec 'mount -t tmpfs locks "$0/work/locks"; slurmd -D & wait' "$place" >/dev/null 2>&1 &
  echo $! >"$place/$1.power"
  disown
}

add_host controller 2
for number in 1 2 3; do add_host "node$number" "1$number"; done

configure_basics 20
configure SlurmctldHost=controller SlurmdTimeout=20 Licenses=trainer:1 PreemptType=preempt/partition_prio \
  "NodeName=node[1-3] CPUs=1 RealMemory=8000" \
  "PartitionName=cpu Nodes=ALL Default=YES PriorityTier=1" "PartitionName=urgent Nodes=ALL PriorityTier=2"
start_munge
if [ "$kind" = accounting ]; then
  configure JobRequeue=1 PreemptMode=REQUEUE
  start_accounting "$network.1"
else
  configure JobRequeue=0 PreemptMode=CANCEL
fi
"$place/on-controller" slurmctld
for number in 1 2 3; do start_node "node$number"; done
patiently nodes_are_idle
"$@"
