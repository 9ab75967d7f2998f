"""The tissue stage with a user's masks and segmentations, without a T1w, and in linear spaces."""

import json
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from benchmarks.cortex_measures import freesurfer_thickness, regional_thickness
from benchmarks.measures import brainweb_dice
from benchmarks.running import (
    DATA,
    Row,
    at_least,
    at_most,
    derivative,
    read_array,
    read_metrics,
    read_reference,
    run_kopfwerk,
)
from bidsapp.dataset.writing.simulated import write_simulated_dataset
from bidsapp.phantoms.artefacts import add_rician_noise, bias_field
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Grid, Volume

_STEM = "sub-aomic"
_PATIENTS = ("ms07", "ms19", "ms26")
# By BrainWeb's labels, with WM at 1: a turbo spin echo
_T2W_SIGNALS = np.array([0, 2.6, 1.35, 1, 1.6, 0.45, 0.7, 0.1, 1.35, 0.5])
_T2W_NOISE = 0.06


def repairs(work_dir: Path) -> list[Row]:
    plain = work_dir / "own"
    options = ("--output-spaces", "rigid", "affine")
    run_kopfwerk(DATA / "heads", plain, "aomic", stage="cortex", options=options)
    names = [
        "desc-brain_mask",
        "atlas-aseg_dseg",
        *(f"label-{x}_probseg" for x in ("GM", "WM", "CSF")),
    ]
    again = _handed_in(
        work_dir / "again", {x: derivative(plain, _STEM, f"{x}.nii.gz") for x in names}
    )
    theirs = {"desc-aparcaseg_dseg": DATA / "reference" / _STEM / "aparc+aseg.nii.gz"}
    from_aseg = _handed_in(work_dir / "aseg", theirs)
    first, second = (regional_thickness(output, _STEM) for output in (plain, again))
    ours, freesurfer = regional_thickness(from_aseg, _STEM), freesurfer_thickness()
    correlation = np.corrcoef([(ours[key], freesurfer[key]) for key in freesurfer], rowvar=False)
    return [
        at_most(
            "Our own segmentation handed back: largest change of a region's thickness, mm",
            max(abs(first[x] - second[x]) for x in first),
            0.01,
        ),
        at_least(
            "FreeSurfer's aparc+aseg handed in: regional r with its thickness",
            correlation[0, 1],
            0.9,
        ),
        *(
            at_most(
                f"Volume lost or gained in the {x} space, %", lost_percent(plain, _STEM, x), 0.5
            )
            for x in options[1:]
        ),
        *cut_mask(work_dir / "cut", plain),
    ]


def lost_percent(
    output: Path, stem: str, space: str, tissues: Sequence[str] = ("GM", "WM", "CSF")
) -> float:
    """The most among the tissues."""
    metrics, errors = read_metrics(output, stem), []
    for name in tissues:
        path = derivative(output, stem, f"space-{space}_label-{name}_probseg.nii.gz")
        factor = json.loads(path.with_suffix("").with_suffix(".json").read_text())["VolumeFactor"]
        kept_ml = read_array(path).sum(dtype=float) * factor / 1000
        errors.append(100 * abs(kept_ml / metrics[f"{name.lower()}_ml"] - 1))
    return float(max(errors))


def cut_mask(folder: Path, plain: Path) -> list[Row]:
    """Without the front 3 cm of the brain, and then whole."""
    whole = derivative(plain, _STEM, "desc-brain_mask.nii.gz")
    image = nib.Nifti1Image.from_filename(whole)
    mask, forwards_mm = read_array(whole), Grid(image.shape, image.affine).coordinate_mm(1)
    cut = mask * (forwards_mm < (forwards_mm * mask).max() - 30)
    folder.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(cut, image.affine), folder / "cut.nii.gz")
    runs: list[dict[str, Any]] = []
    for path in (folder / "cut.nii.gz", whole):
        runs.append(read_metrics(_handed_in(folder, {"desc-brain_mask": path}, "tissue"), _STEM))
    warned = ["given_cuts_brain" in metrics["warning_codes"] for metrics in runs]
    change = 100 * abs(runs[1]["gm_ml"] / read_metrics(plain, _STEM)["gm_ml"] - 1)
    return [
        Row(
            "A mask without the front 3 cm, and then whole",
            "; ".join("a warning" if is_warned else "none" for is_warned in warned),
            "a warning; none",
            warned == [True, False],
        ),
        Row("The whole mask: GM against that without a mask, %", f"{change:.2f}"),
    ]


def _handed_in(folder: Path, files: dict[str, Path], stage: str = "cortex") -> Path:
    for name, path in files.items():
        target = derivative(folder / "given", _STEM, f"{name}.nii.gz")
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, target)
    options = ("--anat-derivatives", str(folder / "given"))
    run_kopfwerk(DATA / "heads", folder / "out", "aomic", stage=stage, options=options)
    return folder / "out"


def without_t1w(work_dir: Path) -> list[Row]:
    return [*brainweb(work_dir), *real_t2ws(work_dir)]


def brainweb(work_dir: Path, contrasts: Sequence[str] = ("PDw", "T2w")) -> list[Row]:
    truth, rows = read_reference("brainweb", "labels"), []
    pdw = nib.Nifti1Image.from_filename(DATA / "heads/sub-brainweb/anat/sub-brainweb_PDw.nii.gz")
    grid, rng = Grid(pdw.shape, pdw.affine), np.random.default_rng(0)
    clean = gaussian(_T2W_SIGNALS[truth], 0.5) * bias_field(np.isin(truth, (1, 2, 3)), 20, rng)
    images = {"PDw": pdw.get_fdata(), "T2w": add_rician_noise(clean, _T2W_NOISE, rng)}
    files = {f"sub-{x}/anat/sub-{x}_{x}.nii.gz": Volume(images[x], grid) for x in contrasts}
    write_simulated_dataset(work_dir / "bids", files)
    run_kopfwerk(work_dir / "bids", work_dir / "out")
    for name in contrasts:
        labels = read_array(derivative(work_dir / "out", f"sub-{name}", "dseg.nii.gz"))
        scores = brainweb_dice(labels, truth)
        rows += [
            at_least(f"BrainWeb, {name} alone: Dice {x.upper()}", scores[x], 0.85)
            for x in ("gm", "wm")
        ]
    return rows


def real_t2ws(work_dir: Path, labels: tuple[str, ...] = ("adi", *_PATIENTS)) -> list[Row]:
    rows = []
    for label in labels:
        dataset, brain_ml = DATA / ("sclerosis" if label in _PATIENTS else "heads"), []
        for ignored in ("t2w", "t1w"):
            output = work_dir / f"{dataset.name}-without-{ignored}"
            run_kopfwerk(dataset, output, label, ignored=(ignored, "flair"))
            metrics = read_metrics(output, f"sub-{label}")
            brain_ml.append(metrics["gm_ml"] + metrics["wm_ml"])
        percent = 100 * (brain_ml[1] / brain_ml[0] - 1)
        name = f"{label}: brain from the T2w against the T1w's, %"
        rows.append(Row(name, f"{percent:+.1f}", "within 6", abs(percent) <= 6))
    return rows
