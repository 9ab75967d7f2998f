"""The deep structures: against manual labels, in a mirror, and with a planted loss."""

from collections.abc import Iterator
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.measures import DEEP_NUCLEI, LATERAL_VENTRICLES, dice
from benchmarks.running import DATA, Row, at_least, at_most, derivative, read_array, run_kopfwerk
from bidsapp.atlas import aseg
from bidsapp.compute.arrays import Array
from bidsapp.methods.tissue import TissueResult, segment_tissue
from bidsapp.phantoms.atrophy import eroded, shrunk
from bidsapp.volume.grid import Grid, Volume
from bidsapp.volume.orientation import to_ras_order

# These people were not looked at while the method was chosen.
KEPT_ASIDE = ("sub-1002", "sub-1018", "sub-1119")
_NUCLEI = ("Thalamus", "Caudate", "Putamen", "Pallidum", "Hippocampus", "Amygdala")
# The numbers of each structure, and the largest volume over the manual one that is allowed.
_STRUCTURES = {
    **{name: (aseg.PAIRS[name], 1.3 if name == "Amygdala" else 1.15) for name in _NUCLEI},
    "Lateral ventricles": (LATERAL_VENTRICLES, 1.15),
    "Accumbens": (aseg.ACCUMBENS, None),
    "Temporal horns": (aseg.TEMPORAL_HORN, None),
    "Third ventricle": ((aseg.THIRD_VENTRICLE,), None),
    "Fourth ventricle": ((aseg.FOURTH_VENTRICLE,), None),
}
_LEAST_DICE = {"Hippocampus": 0.82, "Lateral ventricles": 0.87}
_HEADS = ("aomic", "ecog")
_LOSS = 0.25


def against_manual_labels(work_dir: Path) -> list[Row]:
    run_kopfwerk(DATA / "labelled", work_dir)
    return list(manual_rows(work_dir))


def manual_rows(output: Path) -> Iterator[Row]:
    people, scans = [], []
    for path in sorted(DATA.glob("reference/sub-1*/*labels.nii.gz")):
        stem = "_".join([path.parent.name, *path.name.split("_")[:-1]])
        ours = read_array(derivative(output, stem, "atlas-aseg_dseg.nii.gz"))
        people.append(path.parent.name)
        scans.append(_scores(ours, read_array(path)))
    aside = np.isin(people, KEPT_ASIDE)
    for part, chosen in {"tuned on": ~aside, "kept aside": aside}.items():
        part_scans = [scan for scan, is_chosen in zip(scans, chosen, strict=True) if is_chosen]
        yield from _part_rows(f"{part}, {chosen.sum()} scans", part_scans)
    volumes = np.array([scan["Hippocampus"][1:] for scan in scans])
    by_person = [volumes[np.equal(people, person)].mean(axis=0) for person in sorted(set(people))]
    r = np.corrcoef(by_person, rowvar=False)[0, 1]
    yield at_least(f"r of hippocampal volume across {len(by_person)} people", r, 0.88)


def mirrored(work_dir: Path) -> list[Row]:
    rows = []
    for name in _HEADS:
        scan = read_head(name)
        flipped = Volume(scan.data[::-1], scan.grid)
        percent = mirror_percent(volumes_ml(_segment(scan)), volumes_ml(_segment(flipped)))
        rows.append(at_most(f"{name}: largest change of a nucleus in a mirror, %", percent, 2))
    return rows


def planted_loss(work_dir: Path) -> list[Row]:
    rows = []
    for name in _HEADS:
        scan = read_head(name)
        clean = _segment(scan)
        inside = clean.regions == aseg.HIPPOCAMPUS.left
        fluid = float(np.median(scan.data[clean.regions == aseg.LATERAL_VENTRICLE.left]))
        for way, planted in {
            "shrunk": shrunk(scan, inside, _LOSS),
            "CSF all round": eroded(scan, inside, _LOSS, fluid, top_only=False),
            "CSF from above": eroded(scan, inside, _LOSS, fluid, top_only=True),
        }.items():
            left = (_segment(planted).regions == aseg.HIPPOCAMPUS.left).sum() / inside.sum()
            measure = f"{name}: loss of 25 % of a hippocampus, {way}, %"
            rows.append(
                Row(measure, f"{100 - 100 * left:.1f}", "21 to 29", bool(0.71 <= left <= 0.79))
            )
    return rows


def read_head(name: str) -> Volume:
    """One of the public heads, with its axes pointing right, forward and up."""
    image = nib.Nifti1Image.from_filename(derivative(DATA / "heads", f"sub-{name}", "T1w.nii.gz"))
    return to_ras_order(Volume(image.get_fdata(dtype=np.float32), Grid(image.shape, image.affine)))


def volumes_ml(result: TissueResult) -> dict[int, float]:
    return {region.index: region.volume_ml for region in result.region_volumes}


def mirror_percent(original: dict[int, float], other: dict[int, float]) -> float:
    """The largest difference between a nucleus and its twin in the mirror image."""
    pairs = [*(aseg.PAIRS[name] for name in _NUCLEI), aseg.ACCUMBENS]
    return max(
        100 * abs(other[b] / original[a] - 1) for pair in pairs for a, b in (pair, pair[::-1])
    )


def _segment(scan: Volume) -> TissueResult:
    return segment_tissue(scan.data, scan.grid.voxel_to_world)


def _scores(ours: Array, theirs: Array) -> dict[str, tuple[float, int, int]]:
    """Dice, our voxels and theirs. A nucleus's Dice is the mean of its two sides'."""
    each = {number: dice(ours == number, theirs == number) for number in DEEP_NUCLEI}
    scores = {}
    for name, (numbers, _) in _STRUCTURES.items():
        first, second = np.isin(ours, numbers), np.isin(theirs, numbers)
        overlap = np.mean([each[n] for n in numbers]) if name in _NUCLEI else dice(first, second)
        scores[name] = (float(overlap), int(first.sum()), int(second.sum()))
    return scores


def _part_rows(part: str, scans: list[dict[str, tuple[float, int, int]]]) -> Iterator[Row]:
    mean = float(np.mean([scan[name][0] for scan in scans for name in _NUCLEI]))
    yield at_least(f"{part}: mean Dice of 12 nuclei", mean, 0.83)
    for name, (_, highest) in _STRUCTURES.items():
        overlap, ours, theirs = np.array([scan[name] for scan in scans]).T
        measure, ratio = f"{part}: {name}", np.mean(ours / theirs)
        if name in _LEAST_DICE:
            yield at_least(f"{measure}, Dice", overlap.mean(), _LEAST_DICE[name])
        else:
            yield Row(f"{measure}, Dice", f"{overlap.mean():.3f}")
        required, met = (
            (f"0.85 to {highest}", bool(0.85 <= ratio <= highest)) if highest else ("", None)
        )
        yield Row(f"{measure}, volume over the manual one", f"{ratio:.2f}", required, met)
