#!/usr/bin/env bash
# A sweep on a real one-node Slurm gives the same table as on this machine's cores. The daemons run
# in network and process namespaces of their own, so they are unreachable and end with the test.
set -euo pipefail

if [ "${1:-}" != inside ]; then
    apt_install slurm-wlm munge iproute2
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
trap '[ $? = 0 ] || tail -n 20 "$work"/*.log' EXIT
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

mkdir state spool
export SLURM_CONF=$work/slurm.conf
cat >"$SLURM_CONF" <<CONF
ClusterName=test
SlurmctldHost=$(hostname -s)(127.0.0.1)
AuthInfo=socket=$work/munge.socket
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
SlurmctldLogFile=$work/slurmctld.log
SlurmdLogFile=$work/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
MaxArraySize=3
NodeName=node NodeHostname=$(hostname -s) NodeAddr=127.0.0.1 CPUs=2
PartitionName=only Nodes=node Default=YES
CONF
slurmctld
slurmd -N node

wait_until() {
    for _ in $(seq 300); do
        "$@" && return
        sleep 0.2
    done
    echo "waited in vain for: $*" >&2
    return 1
}
node_is_idle() { [ "$(sinfo --noheader --format=%T 2>/dev/null)" = idle ]; }
wait_until node_is_idle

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

# The job outlives the command that waits for it, and resuming waits again rather than submit twice.
"$darkhole" sweep small.ron --seeds 2 --out held --slurm --sbatch=--hold --quiet &
wait_until test -s held/slurm/job
kill -TERM $!
expect_status 130 wait $!
job=$(cat held/slurm/job)
timeout 120 "$darkhole" resume held 2>resume.log &
wait_until grep -q "job $job" resume.log
scontrol release "$job"
wait $!
[ "$(grep -c ,finished, held/sweep.csv)" = 14 ]

expect_status 1 "$darkhole" sweep small.ron --out refused --slurm --sbatch=--partition=none 2>refused.log
grep -q 'sbatch failed' refused.log
echo "sweeps on Slurm: ok"
