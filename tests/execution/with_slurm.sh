#!/usr/bin/env bash
# Runs a command beside a real one-node SLURM with accounting and a pretend GPU. Needs root.
# The cluster has network and process namespaces of its own: nothing outside can reach its
# daemons, and they all end with the command.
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
export SLURM_CONF=$place/slurm.conf

patiently() {
  for _ in $(seq 120); do "$@" >/dev/null 2>&1 && return; sleep 0.5; done
  echo "The test cluster did not come up: $*" >&2
  tail -n 20 "$place"/*.log >&2
  return 1
}
node_is_idle() { [ "$(sinfo -h -p cpu -o %t)" = idle ]; }

ip link set lo up
ip address add 127.0.0.2/8 dev lo # the resolver ignores a host that has 127.0.0.1 alone
mkdir "$place/state" "$place/spool"
mknod "$place/gpu" c 1 3
echo "Name=gpu File=$place/gpu" >"$place/gres.conf"
# A job fails if it cannot use its GPU, so only a test that asks is told of the pretend one.
# shellcheck disable=SC2016
printf '%s\n' >"$place/prolog" '#!/bin/sh' '[ "$SHOW_PRETEND_GPU" ] || echo unset SLURM_JOB_GPUS'
chmod +x "$place/prolog"

printf '%s\n' >"$SLURM_CONF" "TaskProlog=$place/prolog" \
  ClusterName=difusion SlurmUser=root "SlurmctldHost=$host(127.0.0.1)" "AuthInfo=socket=$place/munge" \
  "StateSaveLocation=$place/state" "SlurmdSpoolDir=$place/spool" MailProg=/bin/true MpiDefault=none \
  "SlurmctldPidFile=$place/controller.pid" "SlurmctldLogFile=$place/controller.log" \
  "SlurmdPidFile=$place/node.pid" "SlurmdLogFile=$place/node.log" SlurmdParameters=config_overrides \
  ProctrackType=proctrack/linuxproc TaskPlugin=task/none KillWait=10 ReturnToService=2 \
  SelectType=select/cons_tres SelectTypeParameters=CR_CPU_Memory \
  SchedulerParameters=sched_interval=1,batch_sched_delay=0 \
  JobAcctGatherType=jobacct_gather/linux JobAcctGatherParams=OverMemoryKill JobAcctGatherFrequency=task=2 \
  AccountingStorageType=accounting_storage/slurmdbd AccountingStorageHost=127.0.0.1 \
  "AccountingStoragePass=$place/munge" AccountingStorageTRES=gres/gpu GresTypes=gpu \
  AccountingStorageEnforce=limits \
  "NodeName=$host NodeAddr=127.0.0.1 CPUs=8 RealMemory=32000 Gres=gpu:1" \
  "PartitionName=cpu Nodes=ALL Default=YES" "PartitionName=gpu Nodes=ALL"
(
  umask 077
  printf '%s\n' >"$place/slurmdbd.conf" \
    SlurmUser=root DbdHost=localhost DbdAddr=127.0.0.1 "AuthInfo=socket=$place/munge" \
    StorageType=accounting_storage/mysql StorageHost=localhost StorageUser=root \
    "PidFile=$place/accounts.pid" "LogFile=$place/accounts.log"
)

mungekey --create --keyfile "$place/key"
munged --socket "$place/munge" --key-file "$place/key" --seed-file "$place/seed" \
  --pid-file "$place/munge.pid" --log-file "$place/munge.log"
database=(--no-defaults --user=root "--datadir=$place/database")
mariadb-install-db "${database[@]}" --skip-test-db >"$place/database.log" 2>&1
mariadbd "${database[@]}" --skip-networking "--socket=$place/sql" >>"$place/database.log" 2>&1 &
patiently mariadb-admin --no-defaults "--socket=$place/sql" ping
MYSQL_UNIX_PORT=$place/sql slurmdbd
patiently sacctmgr --noheader list cluster
{
  sacctmgr --immediate add cluster difusion
  sacctmgr --immediate add user root account=root || true # SLURM may have done so by itself
} >"$place/users.log" 2>&1
slurmctld
slurmd
patiently node_is_idle
"$@"
