"""The change stage on real rescans, on planted change, and on strangers."""

import json
from collections.abc import Iterator, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from benchmarks import change_cases as cases
from benchmarks.group import read_table
from benchmarks.running import DATA, Row, at_most, derivative, read_array, run_kopfwerk
from bidsapp.atlas import aseg
from bidsapp.checks.change import DIFFERENT_PERSON
from bidsapp.compute.arrays import Array
from bidsapp.dataset.records import read_records
from bidsapp.dataset.writing.simulated import write_simulated_dataset
from bidsapp.methods.change import ChangeSettings, Visit, group_by_person, measure_change
from bidsapp.volume.grid import Grid, Volume

_RESCANS = {"heads": ("pair",), "labelled": ("1003", "1018")}
_PLANTED = "planted"


def rescans(work_dir: Path) -> list[Row]:
    for dataset, people in _RESCANS.items():
        run_kopfwerk(DATA / dataset, work_dir / "rescans", *people, stage="change")
    return rescan_rows(work_dir / "rescans", [person for x in _RESCANS.values() for person in x])


def rescan_rows(output_dir: Path, people: Sequence[str]) -> list[Row]:
    rows, figures = [], []
    for person in people:
        brain = metrics(output_dir, f"sub-{person}_ses-2")["brain_change_percent"]
        of_person = [abs(brain), *rescan_differences(output_dir, person)]
        rows.append(
            Row(
                f"{person}: brain, %; hippocampi, %; regional thickness, mm; the same per scan",
                _listed([brain, *of_person[1:]]),
            )
        )
        figures.append(of_person)
    brain, hippocampus, thickness_mm, per_scan_mm = np.mean(figures, axis=0)
    return [
        *rows,
        at_most("Mean size of `brain_change_percent`", brain, 0.3),
        at_most("Hippocampi, mean absolute difference, %", hippocampus, 1.2),
        at_most("Regional thickness over the per-scan figure", thickness_mm / per_scan_mm, 0.6),
    ]


def rescan_differences(output_dir: Path, person: str) -> tuple[float, float, float]:
    """Mean absolute: of the hippocampi in %, and of regional thickness, ours and per scan."""
    stems = [f"sub-{person}_ses-{n}" for n in (1, 2)]
    first, second = (column(output_dir, x, "aseg_desc-change", "volume_ml") for x in stems)
    hippocampus = np.mean([abs(100 * (second[n] / first[n] - 1)) for n in aseg.HIPPOCAMPUS])

    def thickness_mm(table: str) -> float:
        first, second = (column(output_dir, x, table, "thickness_mm") for x in stems)
        return float(np.mean([abs(second[n] - first[n]) for n in first.keys() & second.keys()]))

    return float(hippocampus), thickness_mm("DK_desc-change"), thickness_mm("DK")


def planted(work_dir: Path) -> list[Row]:
    """Atrophy is measured in pairs. The local cases and the cost come from all sessions at once."""
    bids_dir, output_dir = work_dir / "planted_bids", work_dir / _PLANTED
    run_kopfwerk(DATA / "heads", work_dir / "source", "aomic", stage="cortex")
    scan = _volume(DATA / "heads/sub-aomic/anat/sub-aomic_T1w.nii.gz")
    for case in cases.planted_cases(scan, work_dir / "source/sub-aomic/anat/sub-aomic"):
        name = (
            f"sub-{_PLANTED}/ses-{case.session}/anat/sub-{_PLANTED}_ses-{case.session}_T1w.nii.gz"
        )
        write_simulated_dataset(bids_dir, {name: case.scan})
    before = run_kopfwerk(bids_dir, output_dir, stage="cortex", cores=1)
    # One session has a scanner's scale, and the participant has no age.
    config = '[change]\nscanner_scale = "skull"'
    cost = run_kopfwerk(bids_dir, output_dir, stage="change", config=config, cores=1)
    return [
        *atrophy_rows(output_dir, _PLANTED),
        *local_rows(output_dir, _PLANTED),
        at_most(
            "Time on one core, over that of tissue and cortex", cost.seconds / before.seconds, 1
        ),
        at_most("Peak memory with twelve sessions, GB", cost.peak_gb, 2.5),
    ]


def atrophy_rows(output_dir: Path, person: str) -> Iterator[Row]:
    def percent(*sessions: str) -> float:
        visits = [read_visit(output_dir, f"sub-{person}_ses-{session}") for session in sessions]
        change = measure_change(visits, settings=ChangeSettings(scanner_scale="skull"))
        first, second = (fit.volumes.brain_ml for fit in change.fits)
        return 100 * (second / first - 1)

    measured = {}
    for kind in ("even", "sulcal"):
        measured[kind] = [
            percent("base", cases.atrophy_session(kind, x)) for x in cases.LOSSES_PERCENT
        ]
        slope, offset = np.polyfit(np.negative(cases.LOSSES_PERCENT), measured[kind], 1)
        yield Row(f"{kind}: change for losses of 0.5, 1, 2 and 4 %", _listed(measured[kind]))
        yield Row(f"{kind}: slope", f"{slope:.3f}", "0.85 to 1.15", bool(abs(slope - 1) <= 0.15))
        yield at_most(f"{kind}: offset", abs(offset), 0.1)
    b, c = cases.atrophy_session("sulcal", 2), cases.atrophy_session("even", 4)
    direct, chained = measured["even"][3], _chained(measured["sulcal"][2], percent(b, c))
    yield at_most("A to C, against A to B to C: points", abs(direct - chained), 0.15)
    yield at_most("There and back: points", abs(_chained(direct, percent(c, "base"))), 0.02)
    yield at_most(
        "A scanner's scale of 1.5 % in volume: change", abs(percent("base", "scaled")), 0.2
    )


def local_rows(output_dir: Path, person: str) -> Iterator[Row]:
    """As shares of what was planted."""
    base = f"sub-{person}_ses-base"
    names = {
        x["index"]: x["name"]
        for x in read_table(derivative(output_dir, base, "atlas-DK_desc-change_morph.tsv"))
    }
    for session, (side, name) in cases.LOCAL.items():
        stems = base, f"sub-{person}_ses-{session}"
        first, later = (column(output_dir, x, "aseg_desc-change", "volume_ml") for x in stems)
        lost = {n: (1 - later[n] / first[n]) / cases.HIPPOCAMPAL_LOSS for n in aseg.NUCLEI}
        yield from _found_and_elsewhere(f"{session}, hippocampus", lost, aseg.HIPPOCAMPUS[side])
        first, later = (column(output_dir, x, "DK_desc-change", "thickness_mm") for x in stems)
        lost = {n: (first[n] - later[n]) / cases.THINNING_MM for n in first}
        yield from _found_and_elsewhere(
            f"{session}, {name}", lost, next(n for n in first if names[str(n)] == name)
        )


def strangers(work_dir: Path) -> list[Row]:
    output_dir = work_dir / "strangers"
    run_kopfwerk(DATA / "labelled", output_dir)
    run_kopfwerk(DATA / "heads", output_dir, "aomic", "ecog", "pair", "lesions")
    names = (path.name for path in output_dir.glob("sub-*/logs/*_desc-tissue_record.json"))
    return stranger_rows(
        {x: read_visit(output_dir, x) for x in sorted(name.partition("_desc")[0] for name in names)}
    )


def stranger_rows(visits: dict[str, Visit]) -> list[Row]:
    correlations: dict[bool, list[float]] = {True: [], False: []}
    for a, b in combinations(visits, 2):
        is_same = a.partition("_")[0] == b.partition("_")[0]
        correlations[is_same].append(group_by_person([visits[a], visits[b]]).correlations[0])
    same, other = min(correlations[True]), max(correlations[False])
    return [
        Row(
            f"Least likeness of {len(correlations[True])} true pairs",
            f"{same:.2f}",
            f"≥ {DIFFERENT_PERSON.low}",
            same >= DIFFERENT_PERSON.low,
        ),
        at_most(
            f"Most likeness of {len(correlations[False])} pairs of strangers",
            other,
            DIFFERENT_PERSON.low,
        ),
    ]


def metrics(output_dir: Path, stem: str) -> dict[str, Any]:
    return dict(json.loads(derivative(output_dir, stem, "desc-change_metrics.json").read_text()))


def column(output_dir: Path, stem: str, table: str, key: str) -> dict[int, float]:
    rows = read_table(derivative(output_dir, stem, f"atlas-{table}_morph.tsv"))
    return {int(row["index"]): float(row[key]) for row in rows if row[key] != "n/a"}


def read_visit(output_dir: Path, stem: str) -> Visit:
    records = read_records(output_dir, stem.partition("_")[0].removeprefix("sub-"))
    (details,) = (
        x.details for x in records if x.stage == "tissue" and x.scan(output_dir).stem == stem
    )

    def image(name: str) -> Array:
        return np.ascontiguousarray(read_array(derivative(output_dir, stem, f"{name}.nii.gz")))

    gm, wm, wmh = (image(f"label-{name}_probseg") for name in ("GM", "WM", "WMH"))
    corrected = _volume(derivative(output_dir, stem, "desc-preproc_T1w.nii.gz"))
    return Visit(
        corrected.data,
        corrected.grid.voxel_to_world,
        gm=gm,
        wm=wm,
        wmh=wmh,
        regions=image("atlas-aseg_dseg"),
        template_to_world=np.array(details["template_to_world"]),
        skull_stripped=details["skull_stripped"],
    )


def _volume(path: Path) -> Volume:
    image = nib.Nifti1Image.from_filename(path)
    data = np.ascontiguousarray(image.get_fdata(dtype=np.float32))
    return Volume(data, Grid(data.shape, image.affine))


def _found_and_elsewhere(title: str, lost: dict[int, float], target: int) -> Iterator[Row]:
    share = lost.pop(target)
    yield Row(f"{title}: share found", f"{share:.2f}", "0.75 to 1.25", abs(share - 1) <= 0.25)
    yield at_most(f"{title}: the most in any other region", max(map(abs, lost.values())), 0.25)


def _chained(first_percent: float, second_percent: float) -> float:
    return 100 * ((1 + first_percent / 100) * (1 + second_percent / 100) - 1)


def _listed(values: Sequence[float]) -> str:
    return "; ".join(f"{value:.3f}" for value in values)
