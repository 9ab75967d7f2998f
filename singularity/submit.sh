#!/usr/bin/env bash
# Submit a dataset to Slurm: a job array for the unfinished participants, then the group job.
# Kopfwerk's --list-jobs says who is unfinished, and what each job needs.
set -eo pipefail
shopt -s extglob

usage() {
    cat <<'END'
Usage: submit.sh BIDS_DIR OUTPUT_DIR [options] [-- Kopfwerk's options]

  --image SIF         run in this image (default: the kopfwerk on the PATH)
  --participants FILE only those listed, one on each line
  --model FORMULA     for the group job, as is --contrast NAME
  --exclude FILE      for the group job, as is --exclude-outliers
  --atlas NAME        for the group job, as is --export-fmriprep; a name or a file; may be repeated
  --cpus N            cores for each job (default: 1)
  --mem SIZE          memory for each job (default: Kopfwerk's estimate)
  --time LIMIT        for each job (default: Kopfwerk's estimate)
  --tasks N           the most tasks (default: 1000, or the cluster's limit)
  --at-once N         the most tasks that run at a time
  --work-dir DIR      for caches; all nodes must see it (default: OUTPUT_DIR/.cache)
  --sbatch OPTION     one for sbatch, as in --sbatch --partition=short; may be repeated
  --all               also submit the participants that count as finished
END
}
fail() { echo "submit.sh: $2" >&2 && exit "$1"; }
need_value() { (($# > 1)) || fail 64 "$1 needs a value. See --help."; }

folders=() for_all=() for_group=() for_sbatch=() readable=() writable=()
declare -A given=([cpus]=1 [tasks]=1000)
# The options after -- are matched with a + in front. Paths become absolute, since jobs start in
# another folder, and are noted, since a container sees only what is bound.
side=''
while (($#)); do
    case $side${1//_/-} in
    -h | --help) usage && exit ;;
    --) side=+ ;;
    --all) given[all]=1 ;;
    ?(+)--*=*) set -- '' "${1%%=*}" "${1#*=}" "${@:2}" ;;
    --@(image|participants|cpus|mem|time|tasks|at-once|work-dir))
        need_value "$@" && flag=${1//_/-} && given[${flag#--}]=$2 && shift ;;
    --sbatch) need_value "$@" && for_sbatch+=("$2") && shift ;;
    --model | --contrast) need_value "$@" && for_group+=("$1=$2") && shift ;;
    ?(+)--@(exclude-outliers|export-fmriprep)) for_group+=("$1") ;;
    ?(+)--atlas)
        need_value "$@"
        while (($# > 1)) && [[ $2 != -* ]]; do
            shift && path=$1
            if [[ -e $1 ]]; then # Its other hemisphere, or its table of names, lies beside it.
                folder=$(realpath "$(dirname "$1")") && path=$folder/${1##*/} readable+=("$folder")
            fi
            for_group+=("--atlas=$path")
            [[ -n $side ]] || break
        done
        ;;
    +--bids-database-dir)
        need_value "$@" && path=$(realpath -m "$2")
        writable+=("$path") for_all+=("$1" "$path") && shift
        ;;
    ?(+)--exclude | +--@(config|bids-filter-file|fs-subjects-dir|dwi-derivatives) | \
        +--@(anat-derivatives|reference-labels|profile-images))
        path=$(realpath -qe "$2") || fail 66 "$1 $2 does not exist."
        if [[ $1 == --exclude ]]; then for_group+=("$1" "$path"); else for_all+=("$1" "$path"); fi
        readable+=("$path") && shift
        ;;
    +--@(participant-label|subject-label|model|contrast|work-dir|dry-run|list-jobs) | \
        +--@(demo|invocation|bids-exec-spec|version|help) | +-[wh])
        fail 64 "$1 cannot be passed on. See --help for this script's own options." ;;
    +*) for_all+=("$1") ;;
    -*) fail 64 "unknown option $1. Kopfwerk's own come after --." ;;
    *) folders+=("$1") ;;
    esac
    shift
done
image=${given[image]} listed=${given[participants]} at_once=${given[at-once]} tasks=${given[tasks]}
((${#folders[@]} == 2)) || fail 64 "give BIDS_DIR and OUTPUT_DIR. See --help."
[[ $tasks/${at_once:-1} =~ ^[1-9][0-9]*/[1-9][0-9]*$ ]] ||
    fail 64 "--tasks and --at-once take a whole number from 1."
asks_memory=1
for option in "${for_sbatch[@]}"; do
    [[ $option != -a* && $option != --arr* ]] || fail 64 "for $option, give --tasks or --at-once."
    [[ $option != --mem-per-* ]] || asks_memory='' # sbatch refuses the two together.
done
[[ -d ${folders[0]} ]] || fail 66 "the dataset ${folders[0]} is not a folder."
[[ -z $listed || -f $listed ]] || fail 66 "the list $listed is not a file."
command -v sbatch >/dev/null || fail 64 "there is no sbatch here. Submit from a login node."
bids=$(realpath "${folders[0]}") out=$(realpath -m "${folders[1]}")
work=$(realpath -m "${given[work-dir]:-$out/.cache}")
[[ $out != "$bids" && $out != "$bids"/sub-* ]] || fail 73 "$out would mix results with raw data."
readable+=("$bids") writable+=("$out" "$work") for_all=(--work-dir "$work" "${for_all[@]}")

if [[ -n $image ]]; then
    [[ -e $image ]] || fail 66 "the image $image does not exist."
    runtime=$(command -v apptainer || command -v singularity) ||
        fail 64 "neither apptainer nor singularity is on the PATH. Load its module."
    [[ "${readable[*]} ${writable[*]}" != *[,:]* ]] ||
        fail 64 "a path with a comma or a colon cannot be bound. Rename it."
    # A later bind covers an earlier one, so the writable ones come last, and no other lies in them.
    app=("$runtime" run --cleanenv --no-home --pwd /)
    while IFS= read -rd '' path; do
        for folder in "${writable[@]}"; do [[ $path/ != "$folder"/* ]] || continue 2; done
        app+=(--bind "$path:$path:ro")
    done < <(printf '%s\0' "${readable[@]}" | LC_ALL=C sort -zu)
    for path in "${writable[@]}"; do app+=(--bind "$path"); done
    app+=("$(realpath "$image")")
else
    path=$(command -v kopfwerk) || fail 64 "kopfwerk is not on the PATH. Give --image."
    app=("$(realpath -s "$path")")
fi

queued=$(squeue --noheader --user "$(id -u)" --format '%F %o' |
    { grep -F " $out/logs/slurm/" || true; } | cut -d' ' -f1 | sort -u | xargs)
[[ -z $queued ]] || fail 75 "jobs for $out are still queued. Wait for them, or run: scancel $queued"
mkdir -p "$out/logs/slurm" "${writable[@]}" || fail 73 "a folder cannot be created."
run=$(mktemp -d "$out/logs/slurm/$(date +%Y%m%d-%H%M%S)_XXXX")
chmod a+rx "$run"
selection=()
if [[ -n $listed ]]; then
    cat "$listed" >"$run/listed.txt"
    selection=(--participant-label "$run/listed.txt") for_group+=("${selection[@]}")
fi
# This also finds a mistyped option, before a thousand tasks do.
"${app[@]}" "$bids" "$out" participant "${for_all[@]}" "${selection[@]}" \
    --list-jobs >"$run/jobs.tsv" || { code=$? && rm -r "$run" && exit $code; }
awk -F'\t' -v all="${given[all]}" '/^sub-/ && (all || $2 == "true")' "$run/jobs.tsv" >"$run/due.tsv"
everyone=$(grep -c ^sub- "$run/jobs.tsv") due=$(wc -l <"$run/due.tsv")

# write_job LEVEL OPTION... writes the script. The container gets a clean environment, so what
# Slurm granted is passed as options.
write_job() {
    cat <<END
#!/usr/bin/env bash
cpus=\${SLURM_CPUS_PER_TASK:-1}
mb=\${SLURM_MEM_PER_NODE:-\$((cpus * \${SLURM_MEM_PER_CPU:-0}))}
options=(--nprocs "\$cpus")
((mb == 0)) || options+=(--mem-mb "\$mb")
END
    [[ $1 == group ]] || cat <<END
mapfile -t labels < <(sed -n "\$((\${1:-\$SLURM_ARRAY_TASK_ID} + 1))~${tasks}s/\t.*//p" $(printf %q "$run/due.tsv"))
options+=(--participant-label "\${labels[@]}")
END
    echo "$(printf '%q ' exec "${app[@]}" "$bids" "$out" "$@" "${for_all[@]}")\"\${options[@]}\""
} >"$run/$1.sh"
# submit MB MINUTES LOG ARGUMENT... prints the job's number. Of two options, the later counts.
# Ten minutes are for starting, and for compiling the kernels.
submit() {
    sbatch --parsable --job-name kopfwerk --nodes 1 --ntasks 1 --cpus-per-task "${given[cpus]}" \
        ${asks_memory:+--mem "${given[mem]:-$1M}"} --time "${given[time]:-$((10 + $2))}" \
        --chdir "$run" --output "$3" "${for_sbatch[@]}" "${@:4}" | cut -d';' -f1
}

jobs=()
if ((due)); then
    config=$(scontrol show config) tasks=$((due < tasks ? due : tasks)) has_arrays=1
    for pattern in 'MaxArraySize *= *([0-9]+)' 'max_array_tasks=([0-9]+)'; do
        [[ $config =~ $pattern && ${BASH_REMATCH[1]} -lt $tasks ]] || continue
        if ((BASH_REMATCH[1])); then tasks=${BASH_REMATCH[1]}; else has_arrays=''; fi
    done
    # The participants are dealt out in turn, and every task gets what the largest needs.
    read -r mb minutes < <(awk -F'\t' -v tasks="$tasks" '$3 > mb { mb = $3 }
        (sum[NR % tasks] += $4) > most { most = sum[NR % tasks] } END { print mb, most }' "$run/due.tsv")
    write_job participant
    if [[ -n $has_arrays ]]; then
        jobs=("$(submit "$mb" "$minutes" participant-%a.log \
            --array "0-$((tasks - 1))${at_once:+%$at_once}" "$run/participant.sh")")
    else
        for ((task = 0; task < tasks; task++)); do
            after=''
            ((task < ${at_once:-tasks})) || after=${jobs[task - at_once]}
            jobs+=("$(submit "$mb" "$minutes" "participant-$task.log" \
                ${after:+"--dependency=afterany:$after"} "$run/participant.sh" "$task")")
        done
    fi
    echo "Job${has_arrays:+ array} ${jobs[*]}: $due of $everyone participants, in $tasks tasks"
else
    echo "All $everyone participants are finished."
fi
write_job group "${for_group[@]}"
IFS=$'\t' read -r _ _ mb minutes < <(grep ^group "$run/jobs.tsv")
after=$(IFS=: && echo "${jobs[*]}")
group=$(submit "$mb" "$minutes" group.log ${after:+"--dependency=afterany:$after"} "$run/group.sh")
echo "Group job $group"
echo "Logs: $run"
