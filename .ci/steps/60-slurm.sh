#!/usr/bin/env bash
# A sweep on a real Slurm, with accounting and two clusters of one node, gives the same table as on this machine's
# cores. The daemons run in network and process namespaces of their own, so they are unreachable and end with the test.
set -euo pipefail

if [ "${1:-}" != inside ]; then
    apt_install slurm-wlm slurmdbd mariadb-server-core mariadb-client-core munge iproute2
    as_root=()
    [ "$(id -u)" = 0 ] || as_root=(sudo)
    # The daemons write in this folder until their namespace ends, so it is removed from outside.
    work=$(mktemp -d)
    trap '"${as_root[@]}" rm -rf "$work"' EXIT
    "${as_root[@]}" unshare --net --pid --fork --kill-child --mount-proc \
        bash "$0" inside "$(realpath "$DARKHOLE")" "$(realpath experiments/tests/command_line/small.ron)" "$work"
    exit
fi

darkhole=$2
work=$4
trap '[ $? = 0 ] || tail -n 8 "$work"/*.log' EXIT
cp "$3" "$work/small.ron"
chmod 755 "$work"
cd "$work"

ip link set lo up
# Slurm resolves names only on a host that has an address besides 127.0.0.1.
ip address add 127.0.0.2/8 dev lo

head -c 128 /dev/urandom >munge.key
chmod 600 munge.key
munged --force --key-file="$work/munge.key" --socket="$work/munge.socket" --pid-file="$work/munge.pid" \
    --log-file="$work/munge.log" --seed-file="$work/munge.seed"

wait_until() {
    for _ in $(seq 300); do
        "$@" && return
        sleep 0.2
    done
    echo "waited in vain for: $*" >&2
    return 1
}

mariadb-install-db --no-defaults --datadir="$work/database" --skip-name-resolve --skip-test-db >database.log 2>&1
mariadbd --no-defaults --user=root --datadir="$work/database" --socket="$work/database.socket" --skip-grant-tables \
    --bind-address=127.0.0.1 2>>database.log &
wait_until test -S database.socket

# Writes NAME.conf for a cluster, given its NAME, the first of its two ports, and its MaxArraySize.
configure() {
    mkdir "$1-state" "$1-spool"
    cat >"$1.conf" <<CONF
ClusterName=$1
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmctldPort=$2
SlurmdPort=$(($2 + 1))
AuthInfo=socket=$work/munge.socket
AccountingStorageType=accounting_storage/slurmdbd
AccountingStorageHost=127.0.0.1
AccountingStoragePass=$work/munge.socket
AccountingStorageEnforce=limits,qos
StateSaveLocation=$work/$1-state
SlurmdSpoolDir=$work/$1-spool
SlurmctldPidFile=$work/$1-slurmctld.pid
SlurmdPidFile=$work/$1-slurmd.pid
SlurmctldLogFile=$work/$1-slurmctld.log
SlurmdLogFile=$work/$1-slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
MaxArraySize=$3
NodeName=node NodeHostname=$(hostname -s) NodeAddr=127.0.0.1 CPUs=2
PartitionName=only Nodes=node Default=YES
CONF
}
configure near 6817 3
configure far 6827 1001
export SLURM_CONF=$work/near.conf

cat >slurmdbd.conf <<CONF
DbdHost=localhost
AuthInfo=socket=$work/munge.socket
PidFile=$work/slurmdbd.pid
LogFile=$work/slurmdbd.log
StorageType=accounting_storage/mysql
StorageHost=127.0.0.1
StorageUser=root
CONF
chmod 600 slurmdbd.conf
slurmdbd
account() { sacctmgr --immediate "$@" >>sacctmgr.log 2>&1; }
wait_until account add cluster near
account add cluster far
account add qos two MaxSubmitJobsPerUser=2
account modify user root set qos+=two
account modify user root where cluster=far set MaxSubmitJobs=3

node_is_idle() { [ "$(SLURM_CONF=$work/$1.conf sinfo --noheader --format=%T 2>/dev/null)" = idle ]; }
for cluster in near far; do
    SLURM_CONF=$work/$cluster.conf slurmctld
    SLURM_CONF=$work/$cluster.conf slurmd -N node
done
wait_until node_is_idle near
wait_until node_is_idle far

# Eight runs, two of which fail, in an array of at most three; the folder's name must stay text.
sweep=("$darkhole" sweep small.ron --seeds 2 --vary 'estimator=Kalman,Batch' --vary 'probes.pairs=1,2' --quiet)
out='on slurm; $(touch injected) `touch injected` %j "it'\''s" \é'
expect_status() {
    local status=0
    "${@:2}" || status=$?
    [ $status = "$1" ] || { echo "status $status where $1 was expected: ${*:2}" >&2; return 1; }
}
expect_status 1 "${sweep[@]}" --out here
expect_status 1 timeout 120 "${sweep[@]}" --out "$out" --slurm --sbatch=--time=5
cmp here/sweep.csv "$out/sweep.csv"
[ "$(grep -c ,finished, here/sweep.csv)" = 42 ]
[ "$(find "$out/slurm" -name '*.log' | wc -l)" = 3 ]
[ -z "$(find . -name injected)" ]

# The limits on queued jobs count every task: that of a QOS here, and of an association on the other cluster.
for place in --qos=two --clusters=far; do
    expect_status 1 timeout 120 "${sweep[@]}" --out "./$place" --slurm --sbatch=$place
    cmp here/sweep.csv "./$place/sweep.csv"
    [ "$(find "./$place/slurm" -name '*.log' | wc -l)" = 2 ]
done

# Leaves a held job in the folder FOLDER, as a command that is stopped while it waits does.
leave_held() {
    "$darkhole" sweep small.ron --seeds 2 --out "$1" --slurm --sbatch=--hold --quiet "${@:2}" &
    wait_until test -s "$1/slurm/job"
    kill -TERM $!
    expect_status 130 wait $!
    job=$(cut -d';' -f1 "$1/slurm/job")
}
resume() {
    timeout 120 env "${@:2}" "$darkhole" resume "$1" 2>"$1.log" &
    wait_until grep -q "waiting for" "$1.log"
    grep -q "job $job[ ,]" "$1.log"
}

# Resuming waits for that job and submits no other, whatever the variables would hide, and even without its record.
hiding=(SQUEUE_PARTITION=other SQUEUE_ACCOUNT=other SQUEUE_QOS=two SQUEUE_NAMES=other SQUEUE_USERS=nobody SQUEUE_STATES=R)
for cluster in near far; do
    for record in kept lost; do
        folder=held-$cluster-$record
        if [ $cluster = near ]; then leave_held $folder; else leave_held $folder --sbatch=-M$cluster; fi
        [ $record = kept ] || rm $folder/slurm/job
        resume $folder "${hiding[@]}" SBATCH_WAIT=1
        scontrol --clusters=$cluster release "$job"
        wait $!
        [ "$(grep -c ,finished, $folder/sweep.csv)" = 14 ]
    done
done

# A full queue is explained, and the wait ends with a job that is cancelled, although the variables would list it.
SLURM_CLUSTERS=far leave_held cancelled --sbatch=--qos=two
expect_status 1 "$darkhole" sweep small.ron --out full --slurm --sbatch=-Mfar --sbatch=--qos=two 2>full.log
grep -q 'your other jobs' full.log
resume cancelled SQUEUE_STATES=all
scancel --clusters=far "$job"
expect_status 1 wait $!

expect_status 1 "$darkhole" sweep small.ron --out refused --slurm --sbatch=--partition=none 2>refused.log
grep -q 'sbatch failed' refused.log
echo "sweeps on Slurm: ok"
