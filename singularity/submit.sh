#!/usr/bin/env bash
# Submit a dataset to Slurm: a job array for the unfinished participants, then the group job.
set -euo pipefail

usage() {
    cat <<'END'
Usage: submit.sh BIDS_DIR OUTPUT_DIR [options] [-- Kopfwerk's options]

  --image SIF         run in this image (default: the kopfwerk on the PATH)
  --participants FILE only those listed, one on each line
  --model FORMULA     for the group job, as is --contrast NAME
  --exclude FILE      for the group job, as is --exclude-outliers
  --atlas NAME        for the group job, as is --export-fmriprep; a name or a file; may be repeated
  --cpus N            cores for each job (default: 1)
  --mem SIZE          memory for each job (default: 4G, and more for a large group)
  --time LIMIT        for each job (default: from its number of scans)
  --at-once N         the most tasks that run at a time
  --work-dir DIR      for caches; all nodes must see it (default: OUTPUT_DIR/.cache)
  --sbatch OPTION     one for sbatch, as in --sbatch --partition=short; may be repeated
  --all               also submit the participants that count as finished
END
}

fail() {
    echo "submit.sh: $2" >&2
    exit "$1"
}

absolute() { (cd "$1" && pwd -P); }

# Several times what one core needs, for slow nodes and for compiling the kernels.
minutes_to_start=10 minutes_per_scan=10

folders=() app_options=() group_options=() atlases=() sbatch_options=()
image='' listed='' cpus=1 memory='' limit='' at_once='' work='' all=''
while (($#)); do
    case $1 in
    -h | --help) usage && exit ;;
    --all) all=1 ;;
    --exclude-outliers | --export-fmriprep) app_options+=("$1") ;;
    --) shift && app_options+=("$@") && break ;;
    --*=*) set -- '' "${1%%=*}" "${1#*=}" "${@:2}" ;;
    -*)
        (($# > 1)) || fail 64 "$1 needs a value. See --help."
        case $1 in
        --image) image=$2 ;;
        --participants) listed=$2 ;;
        --model | --contrast) group_options+=("$1" "$2") ;;
        --exclude | --atlas) app_options+=("$1" "$2") ;;
        --cpus) cpus=$2 ;;
        --mem) memory=$2 ;;
        --time) limit=$2 ;;
        --at-once) at_once=%$2 ;;
        --work-dir) work=$2 ;;
        --sbatch) sbatch_options+=("$2") ;;
        *) fail 64 "unknown option $1. Kopfwerk's own come after --." ;;
        esac
        shift
        ;;
    *) folders+=("$1") ;;
    esac
    shift
done
((${#folders[@]} == 2)) || fail 64 "give BIDS_DIR and OUTPUT_DIR. See --help."
[[ -d ${folders[0]} ]] || fail 66 "the dataset ${folders[0]} is not a folder."
[[ -z $listed || -f $listed ]] || fail 66 "the list $listed is not a file."
command -v sbatch >/dev/null || fail 64 "there is no sbatch here. Submit from a login node."
bids=$(absolute "${folders[0]}")
out=$(realpath -m "${folders[1]}")
work=$(realpath -m "${work:-$out/.cache}")
[[ $out != "$bids" && $out != "$bids"/sub-* ]] || fail 73 "$out would mix results with raw data."
mkdir -p "$out/logs/slurm" "$work" || fail 73 "$out or $work cannot be created."

# The files at the top of a dataset that scans inherit. Its tables are not among them.
inherited() {
    find -L "$1" -maxdepth 1 -type f \( -name '*.json' -o -name '*.bv[ae][lc]' -o -name .bidsignore \
        -o -name dseg.tsv \) ! -name dataset_description.json ! -name participants.json \
        ! -name sessions.json -exec cksum {} + | LC_ALL=C sort
}

# Files and folders among Kopfwerk's options must be visible in the container.
binds=(--bind "$bids:$bids:ro" --bind "$out" --bind "$work") passed=()
sources=("$bids") settings=$(inherited "$bids")
set -- ${app_options[@]+"${app_options[@]}"}
while (($#)); do
    case ${1//_/-} in
    --*=*) set -- '' "${1%%=*}" "${1#*=}" "${@:2}" ;;
    --participant-label | --subject-label | --model | --contrast | -w | --work-dir | --dry-run)
        fail 64 "$1 cannot be passed on. See --help for this script's own options." ;;
    --exclude-outliers | --export-fmriprep) group_options+=("$1") ;;
    --atlas)
        while (($# > 1)) && [[ $2 != -* ]]; do
            path=$2
            # Its other hemisphere, or its table of names, lies beside it.
            if [[ -e $2 ]]; then
                folder=$(absolute "$(dirname "$2")") path=$folder/$(basename "$2")
                [[ $folder == "$out" || $folder == "$work" ]] || binds+=(--bind "$folder:$folder:ro")
            fi
            atlases+=("$path")
            shift
        done
        ;;
    --bids-database-dir)
        [[ -n ${2:-} ]] && mkdir -p "$2" || fail 73 "$1 ${2:-} cannot be created."
        path=$(realpath "$2")
        binds+=(--bind "$path") passed+=("$1" "$path")
        shift
        ;;
    --config | --bids-filter-file | --exclude | --fs-subjects-dir | --dwi-derivatives | \
        --anat-derivatives | --reference-labels | --profile-images)
        [[ -e ${2:-} ]] || fail 66 "$1 ${2:-} does not exist."
        path=$(realpath "$2")
        binds+=(--bind "$path:$path:ro")
        if [[ $1 == --exclude ]]; then
            group_options+=("$1" "$path")
        elif [[ -d $path ]]; then
            passed+=("$1" "$path") sources+=("$path") settings+=$(inherited "$path")
        else
            passed+=("$1" "$path") settings+=$(cksum <"$path")
        fi
        shift
        ;;
    *) passed+=("$1") ;;
    esac
    shift
done
passed+=(--work-dir "$work")
((${#atlases[@]} == 0)) || group_options+=(--atlas "${atlases[@]}")

if [[ -n $image ]]; then
    [[ -e $image ]] || fail 66 "the image $image does not exist."
    runtime=$(command -v apptainer || command -v singularity) ||
        fail 64 "neither apptainer nor singularity is on the PATH. Load its module."
    app=("$runtime" run --cleanenv --no-home --pwd / "${binds[@]}" "$(realpath "$image")")
else
    app=("$(command -v kopfwerk)") || fail 64 "kopfwerk is not on the PATH. Give --image."
    app=("$(realpath -s "${app[0]}")")
fi
# This also finds a mistyped option, before a thousand tasks do.
"${app[@]}" "${passed[@]}" --bids-exec-spec >/dev/null
version=$("${app[@]}" --version)

name=kopfwerk-$(cksum <<<"$out" | cut -d' ' -f1)
[[ -z $(squeue --noheader --user "$(id -u)" --name "$name") ]] ||
    fail 75 "jobs for $out are still queued. Wait for them, or run: scancel --name $name"

# A task marks a participant that it has finished with this version, these options and these
# inherited files. Its own files count from when it began, for they may change while it runs.
marks=$out/logs/slurm/finished-$(cksum <<<"$version $bids ${passed[*]} $settings" | cut -d' ' -f1)
folders_of() {
    local source folder
    for source in "${sources[@]}"; do
        # FreeSurfer's folders may also be named after a session, or without the prefix.
        for folder in "$source/sub-$1" "$source/sub-$1"_* "$source/$1"; do
            [[ ! -d $folder ]] || printf '%s\n' "$folder"
        done
    done
}
is_finished() {
    local mark=$marks/$1 status=$out/sub-$1/logs/sub-$1_status.json folder
    [[ -f $mark && -f $mark.began && -f $status && ! $status -nt $mark ]] || return 1
    [[ $(<"$mark.began") == "$(folders_of "$1" | cksum)" ]] || return 1
    [[ -z $(find "$out/sub-$1" -name logs -prune -o -type f -empty -print -quit) ]] || return 1
    # The change between sessions takes ages and dates from the dataset's tables too.
    local sessions=("$bids/sub-$1"/ses-*/)
    ((${#sessions[@]} < 2)) || [[ -z $(find -L "$bids" -maxdepth 1 -cnewer "$mark.began" \
        \( -name 'participants.*' -o -name 'sessions.*' \) -print -quit) ]] || return 1
    while read -r folder; do
        [[ -z $(find -L "$folder" -cnewer "$mark.began" -print -quit) ]] || return 1
    done < <(folders_of "$1")
}
list_labels() {
    if [[ -n $listed ]]; then
        tr -s '[:space:]' '\n' <"$listed" | sed 's/^\xef\xbb\xbf//'
    else
        find -L "$bids" -mindepth 1 -maxdepth 1 -type d -name 'sub-*' -printf '%f\n'
    fi | sed 's/^sub-//; /^$/d' | sort -u
}

everyone=0 todo=() most_scans=1
while read -r label; do
    [[ -d $bids/sub-$label ]] || fail 18 "$bids has no participant sub-$label."
    everyone=$((everyone + 1))
    [[ -z $all ]] && is_finished "$label" && continue
    todo+=("$label")
    scans=$(find -H "$bids/sub-$label" -name '*_T1w.nii*' -o -name '*_UNIT1.nii*' \
        -o -name '*_dwi.nii*' -o -path '*/micr/*' ! -name '*.json' | wc -l)
    most_scans=$((scans > most_scans ? scans : most_scans))
done < <(list_labels)
((everyone)) || fail 18 "there is no participant to submit. Check the path $bids."

mkdir -p "$marks"
run=$(mktemp -d "$out/logs/slurm/$(date +%Y%m%d-%H%M%S)_XXXX")
chmod a+rx "$run"
submit() {
    sbatch --parsable --job-name "$name" --nodes 1 --ntasks 1 --cpus-per-task "$cpus" \
        --chdir "$run" ${sbatch_options[@]+"${sbatch_options[@]}"} "$@" |
        cut -d';' -f1
}
# The container gets a clean environment, so the grant is passed as options.
# shellcheck disable=SC2016
grant='--nprocs "$SLURM_CPUS_PER_TASK" ${SLURM_MEM_PER_NODE:+--mem-mb "$SLURM_MEM_PER_NODE"}'

after=()
if ((${#todo[@]})); then
    most_tasks=$(scontrol show config | awk '$1 == "MaxArraySize" { print $3 }')
    ((most_tasks > 0 && most_tasks < 1000)) || most_tasks=1000
    each=$(((${#todo[@]} + most_tasks - 1) / most_tasks))
    tasks=$(((${#todo[@]} + each - 1) / each))
    printf '%s\n' "${todo[@]}" >"$run/participants.txt"
    cat >"$run/participant.sh" <<END
#!/usr/bin/env bash
$(declare -p sources && declare -f folders_of)
first=\$((SLURM_ARRAY_TASK_ID * $each + 1)) worst=0
for label in \$(sed -n "\$first,+$((each - 1))p" participants.txt); do
    mark=$(printf %q "$marks")/\$label
    rm -f "\$mark" && folders_of "\$label" | cksum >"\$mark.began"
    $(printf '%q ' "${app[@]}" "$bids" "$out" participant "${passed[@]}") \\
        $grant --participant-label "\$label"
    code=\$?
    # 18: the participant has no scan for these stages.
    if ((code == 0 || code == 18)); then touch "\$mark"; else worst=\$code; fi
done
exit \$worst
END
    array=$(submit --array "0-$((tasks - 1))$at_once" --output 'participant-%a.log' \
        --mem "${memory:-4G}" \
        --time "${limit:-$((minutes_to_start + minutes_per_scan * most_scans * each))}" \
        "$run/participant.sh")
    after=(--dependency "afterany:$array")
    echo "Job array $array: ${#todo[@]} of $everyone participants, in $tasks tasks"
else
    echo "All $everyone participants are finished."
fi

if [[ -n $listed ]]; then
    list_labels >"$run/group.txt"
    group_options+=(--participant-label "$run/group.txt")
fi
cat >"$run/group.sh" <<END
#!/usr/bin/env bash
exec $(printf '%q ' "${app[@]}" "$bids" "$out" group "${passed[@]}" ${group_options[@]+"${group_options[@]}"}) \\
    $grant
END
group=$(submit --output group.log --time "${limit:-$((3 * minutes_to_start + everyone / 20))}" \
    --mem "${memory:-$((4096 + everyone * most_scans / 2))M}" ${after[@]+"${after[@]}"} "$run/group.sh")
echo "Group job $group"
echo "Logs: $run"
