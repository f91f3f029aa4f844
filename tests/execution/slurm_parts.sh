# shellcheck shell=bash disable=SC2154
# What the test clusters have in common. The script that sources this sets $place.
export SLURM_CONF=$place/slurm.conf

patiently() {
  for _ in $(seq 240); do "$@" >/dev/null 2>&1 && return; sleep 0.5; done
  echo "The test cluster did not come up: $*" >&2
  tail -n 20 "$place"/*.log >&2
  return 1
}

nodes_are_idle() { [ "$(sinfo -h -p cpu -o %t)" = idle ]; }

configure() { printf '%s\n' "$@" >>"$SLURM_CONF"; }

configure_basics() {
  mkdir "$place/state"
  configure ClusterName=difusion SlurmUser=root MailProg=/bin/true MpiDefault=none \
    "AuthInfo=socket=$place/munge,cred_expire=${1:-120}" "StateSaveLocation=$place/state" \
    "SlurmctldPidFile=$place/controller.pid" "SlurmctldLogFile=$place/controller.log" \
    "SlurmdPidFile=$place/%n.pid" "SlurmdLogFile=$place/%n.log" "SlurmdSpoolDir=$place/spool-%n" \
    SlurmdParameters=config_overrides ProctrackType=proctrack/linuxproc TaskPlugin=task/none \
    KillWait=10 ReturnToService=2 SelectType=select/cons_tres SelectTypeParameters=CR_CPU_Memory \
    SchedulerParameters=sched_interval=1,batch_sched_delay=0
}

start_munge() {
  mungekey --create --keyfile "$place/key"
  munged --socket "$place/munge" --key-file "$place/key" --seed-file "$place/seed" \
    --pid-file "$place/munge.pid" --log-file "$place/munge.log"
}

# usage: start_accounting ADDRESS
start_accounting() {
  configure AccountingStorageType=accounting_storage/slurmdbd "AccountingStorageHost=$1" \
    "AccountingStoragePass=$place/munge" AccountingStorageEnforce=limits
  (
    umask 077
    printf '%s\n' >"$place/slurmdbd.conf" \
      SlurmUser=root DbdHost=localhost "DbdAddr=$1" "AuthInfo=socket=$place/munge" \
      StorageType=accounting_storage/mysql StorageHost=localhost StorageUser=root \
      "PidFile=$place/accounts.pid" "LogFile=$place/accounts.log"
  )
  local database=(--no-defaults --user=root "--datadir=$place/database")
  mariadb-install-db "${database[@]}" --skip-test-db >"$place/database.log" 2>&1
  mariadbd "${database[@]}" --skip-networking "--socket=$place/sql" >>"$place/database.log" 2>&1 &
  patiently mariadb-admin --no-defaults "--socket=$place/sql" ping
  MYSQL_UNIX_PORT=$place/sql slurmdbd
  patiently sacctmgr --noheader list cluster
  sacctmgr --immediate add cluster difusion >>"$place/accounts.log" 2>&1
}
