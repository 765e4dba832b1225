#!/bin/bash
# Runs --slurm and the job array example on a one-node SLURM of its own, with the checkout's .venv.
# Needs root, `uv sync`, and Debian's slurm-wlm, munge and iproute2.
if [[ $$ != 1 ]]; then
    # In these namespaces the daemons have only loopback, and end when this script does.
    exec unshare --net --pid --uts --fork --kill-child --mount-proc bash "$0"
fi
source "$(dirname "$0")/common.sh"
hostname localhost
ip link set lo up
# SLURM asks for configured addresses only, and glibc does not count 127.0.0.1 as one.
ip address add 127.0.0.2/8 dev lo
export PATH=$scratch/bin:$environment:$PATH SLURM_CONF=$scratch/slurm.conf DASK_JOBQUEUE__SLURM__INTERFACE=lo

wait_for() {
    for _ in {1..600}; do
        if eval "$1"; then return; fi
        sleep 0.2
    done
    tail ./*.log >&2
    fail "waited in vain for: $1"
}

mkdir bin state spool
cat >slurm.conf <<CONF
ClusterName=check
SlurmctldHost=localhost(127.0.0.1)
AuthInfo=socket=$scratch/munge.socket
StateSaveLocation=$scratch/state
SlurmdSpoolDir=$scratch/spool
SlurmctldPidFile=$scratch/slurmctld.pid
SlurmdPidFile=$scratch/slurmd.pid
ProctrackType=proctrack/linuxproc
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=4000
PartitionName=short Nodes=localhost Default=YES
CONF
mungekey --create --keyfile munge.key
munged --foreground --key-file "$scratch/munge.key" --socket "$scratch/munge.socket" \
    --pid-file "$scratch/munge.pid" --seed-file "$scratch/munge.seed" >munge.log 2>&1 &
wait_for '[[ -S munge.socket ]]'
slurmctld -D >slurmctld.log 2>&1 &
slurmd -D >slurmd.log 2>&1 &
wait_for 'sinfo --noheader --format=%T | grep -qx idle'

qmrifit-example raw --participants 12 --sessions vfa --shape 12 14 12
qmrifit raw local participant --no-report --quiet
same_maps() {
    diff -r -x logs -x '*.json' local "$1" || fail "$1 differs from a local run"
}
on_slurm() {
    qmrifit raw "$1" participant --no-report --slurm --slurm-workers 2 --nprocs 1 --mem-mb 1500 "${@:2}"
}
queue_empties() {
    wait_for '! squeue --noheader | grep -q .'
}

echo "== Two workers, of which one is cancelled midway"
on_slurm "two workers" --slurm-queue short --slurm-account lab --slurm-time 00:10:00 2>run.log &
run=$!
wait_for 'compgen -G "two workers/sub-*" >/dev/null'
squeue --noheader --format='%i %P %a %l %C %m' | tee jobs
[[ $(grep -c ' short lab 10:00 1 1500M$' jobs) == 2 ]] || fail "the jobs lack their settings"
scancel --full --signal=KILL "$(awk 'NR == 1 { print $1 }' jobs)"
wait $run
same_maps "two workers"
if grep Traceback run.log; then fail "the run showed a traceback"; fi
queue_empties

echo "== A partition that does not exist"
if on_slurm refused --slurm-queue none 2>run.log || [[ -e refused ]]; then fail "it was not refused"; fi
grep -i 'invalid partition' run.log

echo "== Jobs that end before their workers start"
if DASK_JOBQUEUE__SLURM__JOB_SCRIPT_PROLOGUE='["exit 1"]' on_slurm ended &>run.log; then fail "it passed"; fi
grep -m 1 'every SLURM job has ended' run.log

echo "== Ctrl-C while the jobs wait in the queue"
DASK_JOBQUEUE__SLURM__JOB_EXTRA_DIRECTIVES='["--hold"]' env --default-signal=INT \
    qmrifit raw interrupted participant --slurm --nprocs 1 --mem-mb 1500 2>run.log &
run=$!
wait_for 'squeue --noheader | wc -l | grep -qx 4'
kill -INT $run
wait $run || [[ $? == 130 ]] || fail "the status is not 130"
if grep Traceback run.log; then fail "the run showed a traceback"; fi
queue_empties
if compgen -G 'interrupted/logs/.dask*'; then fail "the TLS key was left"; fi

echo "== A partition that is closed after the trial"
cat >bin/sbatch <<STANDIN
#!/bin/bash
[[ \$1 == --test-only ]] || scontrol update PartitionName=short State=DRAIN
exec $(command -v sbatch) "\$@"
STANDIN
chmod +x bin/sbatch
if on_slurm closed &>run.log; then fail "it passed"; fi
grep -m 1 'SLURM refused every worker' run.log
if grep Traceback run.log; then fail "the run showed a traceback"; fi
rm bin/sbatch
scontrol update PartitionName=short State=UP

echo "== The job array, with a stand-in for apptainer that runs qmrifit on the bound folders"
cat >bin/apptainer <<'STANDIN'
#!/bin/bash
binds=$5
out=${binds#*,}
exec qmrifit "${binds%%:*}" "${out%%:*}" "${@:9}"
STANDIN
chmod +x bin/apptainer
sbatch --wait --array=1-12 --cpus-per-task=1 --mem=1500 "$repository/examples/slurm_array.sh" \
    qmrifit.sif raw array --no-report
same_maps array
echo "SLURM passed."
