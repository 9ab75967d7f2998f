"""Run the benchmarks and store their figures. The exit code is 1 if one has got worse."""

import argparse
import shutil
import sys
import time
import traceback
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

from benchmarks import (
    axon_faults,
    axons,
    brainweb,
    change,
    cortex,
    disk,
    eeg,
    fibre_cost,
    fibre_distortion,
    fibre_repairs,
    fibre_schemes,
    fibres,
    figures,
    group,
    handover,
    head,
    lesions,
    nuclei,
    other_inputs,
    page,
    real_scans,
    spectrum,
    spectrum_thesis,
    speed,
    storage,
)
from benchmarks.library_twins import beside_scikit_image
from benchmarks.null_studies import null_studies
from benchmarks.running import DATA, RESULTS, SHARED_RUNS, Row
from benchmarks.stress import stress

# These simulate all their input.
SIMULATED = (
    "spheres",
    "crossings",
    "fibre-size",
    "mosaic",
    "null-studies",
    "thousand",
    "group-memory",
)
# These are quick and need no peers' Python. The others run by name.
USUAL = (
    *("lesions", "repairs", "degrees", "spheres", "disk"),
    *("crossings", "schemes", "fibres", "distortion", "axons"),
)
# These measure time or memory.
TIMED = (
    *("speed", "first-run", "finest", "scaling", "companions", "fibre-size", "mosaic"),
    *("thousand", "group-memory", "start", "twins"),
)


def all_benchmarks(peers: Path) -> dict[str, Callable[[Path], list[Row]]]:
    return {
        "speed": lambda work_dir: speed.beside_peers(work_dir, peers),
        "first-run": speed.first_run,
        "disk": disk.one_t1w,
        "finest": speed.finest,
        "scaling": speed.scaling,
        "heads": lambda work_dir: real_scans.heads(work_dir, peers),
        "lesions": lesions.against_experts,
        "planted": lesions.planted,
        "moved-flair": lesions.moved_flairs,
        "companions": lesions.companion_cost,
        "repairs": other_inputs.repairs,
        "no-t1w": other_inputs.without_t1w,
        "nuclei": nuclei.against_manual_labels,
        "mirror": nuclei.mirrored,
        "atrophy": nuclei.planted_loss,
        "rescans": change.rescans,
        "change": change.planted,
        "strangers": change.strangers,
        "worst-case": brainweb.worst_case,
        "ageing": real_scans.ageing,
        "stress": stress,
        "ratings": brainweb.rating_series,
        "phantoms": lambda work_dir: cortex.phantoms(work_dir, peers),
        "cortex": lambda work_dir: cortex.heads(work_dir, peers),
        "spectrum": lambda work_dir: spectrum.heads(work_dir, peers),
        "degrees": spectrum_thesis.experiments,
        "skull": lambda work_dir: head.accuracy(work_dir, peers),
        "mne": head.in_mne,
        "handover": handover.in_freesurfers_place,
        "spheres": eeg.on_spheres,
        "eeg": eeg.on_heads,
        "crossings": fibres.phantoms,
        "fibres": fibres.scans,
        "schemes": fibre_schemes.schemes,
        "fibre-repairs": fibre_repairs.repairs,
        "distortion": fibre_distortion.from_pairs,
        "distortion-t1w": fibre_distortion.from_t1w,
        "fibre-size": fibre_cost.large_series,
        "axons": axons.accuracy,
        "axon-faults": axon_faults.faults,
        "mosaic": axons.speed,
        "group": group.ageing,
        "null-studies": null_studies,
        "thousand": group.scale,
        "group-memory": group.memory,
        "storage": storage.same_answer,
        "acquisitions": storage.acquisitions,
        "start": storage.start_up,
        "twins": beside_scikit_image,
    }


def choose(known: Collection[str], asked: Sequence[str], has_data: bool) -> list[str]:
    """Choose the benchmarks to run. Nothing `asked` stands for the usual, and "all" for all."""
    possible = [name for name in known if has_data or name in SIMULATED]
    if list(asked) in ([], ["all"]):
        return [name for name in possible if asked or name in USUAL]
    if unknown := [name for name in asked if name not in known]:
        raise ValueError(f"there is no benchmark {unknown[0]}. They are {', '.join(known)}")
    if lacking := [name for name in asked if name not in possible]:
        raise ValueError(f"{lacking[0]} needs the public scans; set KOPFWERK_DATA to their folder")
    return list(asked)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="as in docs/benchmarks.md, or all")
    parser.add_argument("--peers", type=Path, required=True, help="the peers' Python")
    parser.add_argument("--accept", action="store_true", help="also store figures that got worse")
    arguments = parser.parse_args()
    benchmarks = all_benchmarks(arguments.peers)
    try:
        names = choose(benchmarks, arguments.names, DATA.is_dir())
    except ValueError as error:
        parser.error(str(error))
    if not DATA.is_dir():
        print(f"There are no scans at {DATA}, so only these run: {', '.join(names)}")

    # Finished outputs would be reused, and would hide a change to the code.
    shutil.rmtree(SHARED_RUNS, ignore_errors=True)
    short = []
    for name in names:
        started = time.monotonic()
        shutil.rmtree(RESULTS / name, ignore_errors=True)
        try:
            rows = benchmarks[name](RESULTS / name)
        except Exception:
            # The hours of the others are not lost.
            traceback.print_exc()
            short.append(f"{name} failed")
            continue
        print(
            f"{name}, in {time.monotonic() - started:.0f} s", page.table(rows), sep="\n", flush=True
        )
        stored = figures.read(name)
        worse = list(
            figures.regressions(stored.rows if stored else [], rows, is_timed=name in TIMED)
        )
        if worse and not arguments.accept:
            short += [f"{name} got worse. {line}" for line in worse]
            continue
        figures.write(name, latest := figures.measured_here(rows))
        text = page.with_table(page.PAGE.read_text(encoding="utf-8"), name, latest)
        page.PAGE.write_text(text, encoding="utf-8")
    print(*short, sep="\n")
    return int(bool(short))


if __name__ == "__main__":
    sys.exit(main())
