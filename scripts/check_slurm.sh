#!/usr/bin/env bash
# Start a one-node Slurm on loopback, submit real scans and a damaged one with
# singularity/submit.sh, and compare with a serial run. It needs root, and kopfwerk on the PATH.
set -euo pipefail
cd "$(dirname "$0")/.."
# shellcheck source=scripts/packages.sh
. scripts/packages.sh
require_packages slurmctld:slurmctld slurmd:slurmd sbatch:slurm-client munged:munge

ageing=$(realpath -e "${KOPFWERK_DATA:-../shared/data}/ageing")
heads=$(realpath -e "$ageing/../heads")
work=$(mktemp -d)
chmod 755 "$work"
daemons=()
clean_up() {
    timeout 10 scancel --user root 2>/dev/null || true
    kill "${daemons[@]}" 2>/dev/null || true
    wait
    rm -rf "$work"
}
trap clean_up EXIT
fail() {
    tail -n 20 "$work"/*.log "$work"/out*/logs/slurm/*/*.log >&2
    echo "FAILED: $*" >&2
    exit 1
}
wait_until() {
    for _ in $(seq "$1"); do
        "$2" && return
        sleep 1
    done
    fail "$2 did not hold within $1 s"
}
is_up() { [[ $(sinfo --noheader --format %t 2>/dev/null) == idle ]]; }
is_drained() { [[ -z $(squeue --noheader) ]]; }

export SLURM_CONF=$work/slurm.conf
host=$(hostname -s)
mkdir "$work/state" "$work/spool"
# With so small an array, one task takes two participants.
cat >"$SLURM_CONF" <<END
ClusterName=kopfwerk
SlurmctldHost=$host(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmctldPort=16817
SlurmdPort=16818
SlurmUser=root
AuthInfo=socket=$work/munge.socket
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
MaxArraySize=100
SchedulerParameters=max_array_tasks=2
NodeName=$host NodeAddr=127.0.0.1 CPUs=2 RealMemory=9000
PartitionName=all Nodes=$host Default=YES
END
mungekey --create --keyfile "$work/munge.key"
munged --foreground --force --key-file "$work/munge.key" --socket "$work/munge.socket" \
    --pid-file "$work/munge.pid" --seed-file "$work/munge.seed" >"$work/munge.log" 2>&1 &
daemons+=($!)
sleep 1
start_slurm() {
    for daemon in slurmctld slurmd; do
        "$daemon" -D >"$work/$daemon.log" 2>&1 &
        daemons+=($!)
    done
    wait_until 60 is_up
}
start_slurm

bids="$work/raw data"
mkdir -p "$bids/sub-bad/anat"
cp "$ageing/dataset_description.json" "$bids"
mapfile -t people < <(find "$ageing" -maxdepth 1 -name 'sub-*' | sort)
cp -rL "${people[@]:0:3}" "$bids"
echo "no image" >"$bids/sub-bad/anat/sub-bad_T1w.nii.gz"
submit() { singularity/submit.sh "$bids" "$work/out" -- --stages tissue; }

submit | tee "$work/first.log"
grep -q '4 of 4 participants, in 2 tasks' "$work/first.log" || fail "the first submission"
! submit 2>/dev/null || fail "a second submission was accepted beside the first"
are_concurrent() { [[ $(squeue --noheader --states running | wc -l) == 2 ]]; }
wait_until 60 are_concurrent
wait_until 1200 is_drained
[[ $(grep -c $'\tdone\t' "$work/out/group_T1w.tsv") == 3 ]] ||
    fail "the group job did not follow a failed participant"

# One worker with all cores, against the array's single cores
kopfwerk "$bids" "$work/serial" participant --stages tissue --mem-mb 3000 2>"$work/serial.log" ||
    grep -q '1 of 4 tasks failed' "$work/serial.log" || fail "the serial run"
kopfwerk "$bids" "$work/serial" group 2>>"$work/serial.log"
# Only logs and the participants' pages state times.
diff -r --exclude logs --exclude .cache --exclude 'sub-*.html' "$work/out" "$work/serial" ||
    fail "the results differ from a serial run's"

cp "${people[3]}"/anat/*_T1w.nii.gz "$bids/sub-bad/anat/sub-bad_T1w.nii.gz"
submit | tee "$work/second.log"
grep -q '1 of 4 participants' "$work/second.log" || fail "finished participants were submitted"
wait_until 600 is_drained
[[ $(grep -c $'\tdone\t' "$work/out/group_T1w.tsv") == 4 ]] || fail "the mended scan is missing"
submit | tee "$work/third.log"
grep -q 'All 4 participants are finished' "$work/third.log" || fail "the third submission"
wait_until 120 is_drained

# Two sessions share a task, and the stages that run on request must count as finished too.
mkdir -p "$work/visits/sub-pair"
cp "$heads/dataset_description.json" "$work/visits"
cp -rL "$heads"/sub-pair/ses-[12] "$work/visits/sub-pair"
submit_visits() {
    singularity/submit.sh "$work/visits" "$work/out-visits" --cpus 2 -- --stages change profiles eeg
}
submit_visits
wait_until 1800 is_drained
for stage in change profiles eeg; do
    grep -q "\"stage\": \"$stage\"" "$work/out-visits/sub-pair/logs/sub-pair_status.json" ||
        fail "$stage did not run"
done
submit_visits | tee "$work/visits.log"
grep -q 'All 1 participants are finished' "$work/visits.log" || fail "the two sessions"
wait_until 120 is_drained

# A site without arrays, and a user with options for sbatch
kill "${daemons[@]:1}"
wait "${daemons[@]:1}" || true
daemons=("${daemons[0]}")
sed -i 's/^MaxArraySize=.*/MaxArraySize=0/; /^SchedulerParameters/d' "$SLURM_CONF"
start_slurm
printf 'participant_id\tage\n' >"$bids/participants.tsv"
find "$bids" -maxdepth 1 -name 'sub-*' -printf '%f\n' | sort |
    awk '{ print $0 "\t" 20 + NR * NR }' >>"$bids/participants.tsv"
printf '[group]\npermutations = 0\n' >"$work/my config.toml"
rm "$work/out/sub-bad.html" "$work/out/${people[0]##*/}.html"
singularity/submit.sh "$bids" "$work/out" --model "I(age / 10)" --at-once 1 --sbatch --hold \
    --sbatch --mem-per-cpu=3G --sbatch --time=2:00:00 --sbatch --job-name=mine \
    -- --stages tissue --config "$work/my config.toml" | tee "$work/fourth.log"
grep -q '2 of 4 participants, in 2 tasks' "$work/fourth.log" || fail "the lost reports"
[[ $(squeue --noheader --format '%j %l %m' | uniq -c | xargs) == '3 mine 2:00:00 3G' ]] ||
    fail "the user's options for sbatch did not count"
! submit 2>/dev/null || fail "a submission was accepted beside jobs of another name"
scontrol release "$(squeue --noheader --format %i | paste -sd,)"
wait_until 600 is_drained
[[ -s $work/out/sub-bad.html && -s $work/out/${people[0]##*/}.html ]] || fail "the jobs without an array"
[[ $(cat "$work"/out/logs/slurm/*/*.log | grep -c 'cores: 1, memory: 3072 MB') == 3 ]] ||
    fail "the memory for each core did not reach Kopfwerk"
[[ -s $work/out/group_statistics.tsv ]] || fail "the model was not tested"
echo "Slurm passed."
