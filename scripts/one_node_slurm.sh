#!/usr/bin/env bash
# A private one-node SLURM on loopback, to try spread=slurm. Needs Debian's slurm-wlm and munge.
#
#   scripts/one_node_slurm.sh start FOLDER    then: export SLURM_CONF=FOLDER/slurm.conf
#   scripts/one_node_slurm.sh stop FOLDER
#
# Keys, sockets, state and logs stay in FOLDER. SAAD_SLURM_PORT is the first of its two ports.
set -euo pipefail
PATH=$PATH:/usr/sbin

fail() {
    echo "Error: $*" >&2
    exit 1
}

[[ $# == 2 && $1 =~ ^(start|stop)$ ]] || fail "usage: $0 start|stop FOLDER"
folder=$(realpath -m -- "$2")
# slurm.conf has no quoting, and the path of a socket has at most 107 bytes.
[[ $folder =~ ^[A-Za-z0-9_./-]{1,70}$ ]] || fail "$folder must be at most 70 letters, digits and _./-"
export SLURM_CONF=$folder/slurm.conf

# The start time tells a process from a later one that was given its id.
start_time() {
    sed 's/.*) //' "/proc/$1/stat" 2>/dev/null | awk '$1 != "Z" {print $20}'
}

is_running() {
    local pid started
    [[ -f $folder/$1.started ]] && read -r pid started <"$folder/$1.started" &&
        [[ -n $started && $(start_time "$pid") == "$started" ]]
}

launch() {
    nohup "$@" </dev/null >>"$folder/$1.out" 2>&1 &
    echo "$! $(start_time $!)" >"$folder/$1.started"
}

within_30_s() {
    local until=$((SECONDS + 30))
    until "$@"; do
        ((SECONDS < until)) || return 1
        sleep 0.2
    done
}

has_ended() { ! is_running "$1"; }
queue_is_empty() { [[ -z $(squeue --noheader 2>/dev/null) ]]; }
node_is_idle() { is_running slurmctld && [[ $(sinfo --noheader --format=%t 2>/dev/null) == idle ]]; }

stop() {
    if is_running slurmctld && is_running slurmd; then
        scancel --partition=main || true
        within_30_s queue_is_empty || echo "Warning: some jobs have not ended." >&2
    fi
    local name pid
    for name in slurmd slurmctld munged; do
        if is_running $name; then
            read -r pid _ <"$folder/$name.started"
            kill "$pid"
            within_30_s has_ended $name || kill -KILL "$pid"
        fi
        rm -f "$folder/$name.started"
    done
}

start() {
    local program host address port=${SAAD_SLURM_PORT:-16817}
    for program in munged slurmctld slurmd sbatch; do
        command -v $program >/dev/null || fail "$program is missing. Run: apt-get install slurm-wlm munge"
    done
    # SLURM binds either to every address or to that of the host's name.
    host=$(hostname)
    address=$(getent ahostsv4 "$host" | awk 'NR == 1 {print $1}') || true
    [[ $address == 127.* ]] ||
        fail "$host resolves to '$address', so SLURM would listen beyond loopback. Map it to 127.0.1.1 in /etc/hosts."
    [[ ! -e $folder || -f $folder/munge.key || -z $(ls -A "$folder") ]] ||
        fail "$folder holds other files. Choose a new folder."
    for program in munged slurmctld slurmd; do
        has_ended $program || fail "$program already runs in $folder. Stop it first."
    done
    for program in "$port" $((port + 1)); do
        ! grep -Eq "^ *[0-9]+: [0-9A-F]+:$(printf %04X "$program") [0-9A-F:]+ 0A " /proc/net/tcp ||
            fail "port $program is in use. Set SAAD_SLURM_PORT to another."
    done

    mkdir -p "$folder/state" "$folder/spool"
    chmod 755 "$folder"
    (umask 077 && head -c 128 /dev/urandom >"$folder/munge.key")
    cat >"$SLURM_CONF" <<CONF
ClusterName=saad
SlurmctldHost=${host%%.*}($address)
SlurmctldPort=$port
SlurmdPort=$((port + 1))
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=$(id -un)
SlurmdUser=$(id -un)
AuthType=auth/munge
CredType=cred/munge
AuthInfo=socket=$folder/munge.socket,cred_expire=10
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/spool
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/slurmd.pid
SlurmctldLogFile=$folder/slurmctld.log
SlurmdLogFile=$folder/slurmd.log
MailProg=/bin/true
MpiDefault=none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=2,batch_sched_delay=0
SlurmdParameters=config_overrides
ReturnToService=2
KillWait=2
NodeName=${host%%.*} NodeAddr=$address CPUs=$(getconf _NPROCESSORS_ONLN) RealMemory=$(awk '/MemTotal/ {print int($2 / 1024)}' /proc/meminfo)
PartitionName=main Nodes=ALL Default=YES MaxTime=INFINITE State=UP
CONF

    trap stop EXIT
    launch munged --foreground --socket="$folder/munge.socket" --key-file="$folder/munge.key" \
        --pid-file="$folder/munged.pid" --seed-file="$folder/munged.seed" --origin="$address"
    within_30_s test -S "$folder/munge.socket" || fail "munged did not start: $(tail -n 1 "$folder/munged.out")"
    launch slurmctld -D -c -f "$SLURM_CONF"
    launch slurmd -D -c -f "$SLURM_CONF"
    within_30_s node_is_idle || fail "the node did not come up. See slurmctld.out and slurmd.out in $folder."
    trap - EXIT
    echo "export SLURM_CONF=$SLURM_CONF"
}

"$1"
