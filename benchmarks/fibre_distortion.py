"""Distortion correction on a real reversed pair, and against planted fields."""

import json
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks import fibre_measures as measures
from benchmarks.running import (
    DATA,
    Row,
    at_least,
    at_most,
    read_array,
    run_kopfwerk,
)
from bidsapp.atlas import aseg
from bidsapp.compute.arrays import Array, Mask
from bidsapp.dataset.writing.simulated import series_files, write_simulated_dataset
from bidsapp.methods.fibres import FibreSettings
from bidsapp.methods.fibres._distortion.susceptibility import beside_shim
from bidsapp.methods.fibres._regions import REGIONS
from bidsapp.phantoms.artefacts import add_rician_noise
from bidsapp.phantoms.echo_planar import distorted, planted_shift_mm
from bidsapp.phantoms.fibres import SimulatedSeries, simulate_tracts
from bidsapp.phantoms.head import SimulatedHead, simulate_head
from bidsapp.volume.grid import Grid, Volume, translation
from bidsapp.volume.morphology import closing, dilate
from bidsapp.volume.orientation import to_ras_order
from bidsapp.volume.resample import Sampler

Files = dict[str, Volume | bytes | str]

READOUT_S, _ECHO_TIMES_S, _LARGEST_MM = 0.05, (0.00492, 0.00738), 8.0
_FUSED_T1W = "diffusion/sub-fused/anat/sub-fused_T1w.nii.gz"
# Neither the peaks nor the pictures matter here.
QUICK = '[fibres]\nmodel = "tensor"\nsubdivision = 2'


def from_pairs(work_dir: Path) -> list[Row]:
    run_kopfwerk(DATA / "diffusion", work_dir / "real", "fused", stage="fibres", config=QUICK)
    stems = "sub-fused_dir-AP", "sub-fused_dir-PA"
    raw = [measures.read_series(stem) for stem in stems]
    corrected = [measures.read_series(f"{stem}_desc-preproc", work_dir / "real") for stem in stems]
    before, after = (
        np.square(
            np.subtract(*(run.dwi.data[..., run.bvals > 0].mean(axis=3) for run in pair))
        ).sum()
        for pair in (raw, corrected)
    )
    angles = []
    for pair in (corrected, raw):
        first, other = (
            measures.fit(x, FibreSettings(model="tensor", motion_correction=False)) for x in pair
        )
        white = (first.fa > 0.3) & (other.fa > 0.3)
        angles.append(
            np.median(measures.degrees_between(first.principal[white], other.principal[white]))
        )
    rows = [
        at_least(
            "fused: share of the weighted images' difference removed", 1 - after / before, 0.78
        ),
        at_most(
            "fused: degrees between the two tensors (peer: uncorrected)",
            angles[0],
            round(float(angles[1]), 2),
            angles[1],
        ),
    ]
    rows += _real_field_map(work_dir)
    for label, axis in (("clean", 1), ("sagittal", 0)):
        series = measures.read_series(f"sub-{label}")
        brain, grid = _brain(series), series.dwi.grid
        shift_mm = planted_shift_mm(brain, grid, _LARGEST_MM, seed=axis)
        kinds = {
            "a pair": reversed_files(series, axis, shift_mm, turn_degrees=2),
            "a crosswise pair": reversed_files(
                series, axis, shift_mm, turn_degrees=2, other_axis=1 - axis
            ),
            "a phase difference": phase_files(series, axis, shift_mm),
        }
        for number, (kind, files) in enumerate(kinds.items()):
            fitted_mm = _shift_mm(
                work_dir / f"{label}{number}", distorted_files(series, axis, shift_mm) | files
            )
            name = f"{label}, planted: mean error from {kind}, mm (peer: uncorrected)"
            rows.append(
                at_most(
                    name,
                    np.abs(fitted_mm - shift_mm)[brain].mean(),
                    0.5,
                    np.abs(shift_mm[brain]).mean(),
                )
            )
    return rows


def _real_field_map(work_dir: Path) -> list[Row]:
    """Compare the pair's field of fused with its gradient-echo map, which has another shim."""
    stem, t1w = "sub-fused_dir-AP", _upright(DATA / _FUSED_T1W)
    series, real = measures.read_series(stem), work_dir / f"real/sub-fused/dwi/{stem}"
    by_pair = read_array(Path(f"{real}_desc-distortion_dwimap.nii.gz"))
    brain = read_array(Path(f"{real}_desc-brain_mask.nii.gz")) > 0
    files = series_files("sub-1/dwi/sub-1_dwi", series)
    for path in (DATA / "fieldmap").iterdir():
        files[f"sub-1/fmap/{path.name.replace('fused', '1')}"] = path.read_bytes()

    def by_map(name: str, keys: dict[str, object]) -> Array:
        more: Files = {
            "sub-1/anat/sub-1_T1w.nii.gz": t1w,
            "sub-1/dwi/sub-1_dwi.json": json.dumps(keys),
        }
        return _shift_mm(work_dir / name, files | more)[brain]

    stated = by_map("stated", {"PhaseEncodingDirection": "j-", "TotalReadoutTime": 0.0475693})
    apart_mm = np.abs(beside_shim(by_pair[brain] - stated, series.dwi.grid.points_mm(brain)))
    rows = [
        at_most(
            "fused: mean distance of the pair's field from the map's, mm", apart_mm.mean(), 0.6
        ),
        at_most(
            "fused: the same where the map exceeds 10 mm", apart_mm[np.abs(stated) > 10].mean(), 2.5
        ),
        Row(
            "fused: largest shift in the pair's mask, by the pair and by the map, mm",
            f"{np.abs(by_pair[brain]).max():.1f}, {np.abs(stated).max():.1f}",
        ),
    ]
    for name, keys in (
        ("axis", {}),
        ("axis and estimated time", {"EstimatedTotalReadoutTime": 0.05}),
    ):
        inferred = by_map(name, {"PhaseEncodingAxis": "j", **keys})
        name = f"fused, map with only the {name}: mean change, mm (peer: uncorrected)"
        rows.append(at_most(name, np.abs(inferred - stated).mean(), 0.5, np.abs(stated).mean()))
    return rows


def from_t1w(work_dir: Path) -> list[Row]:
    run_kopfwerk(DATA / "diffusion", work_dir / "real", "fused", stage="fibres", config=QUICK)
    real_t1w, rows = _upright(DATA / _FUSED_T1W), []
    for stem in ("sub-fused_dir-AP", "sub-fused_dir-PA"):
        series = measures.read_series(stem)
        by_pair, brain = (
            read_array(work_dir / f"real/sub-fused/dwi/{stem}_desc-{name}.nii.gz")
            for name in ("distortion_dwimap", "brain_mask")
        )
        by_pair = by_pair[brain > 0] - np.median(by_pair[brain > 0])
        files = distorted_files(series, 1, None) | {"sub-1/anat/sub-1_T1w.nii.gz": real_t1w}
        error_mm = np.abs(_shift_mm(work_dir / stem, files)[brain > 0] - by_pair).mean()
        name = f"{stem[4:]}: mean distance from the pair's field, mm (peer: uncorrected)"
        rows.append(Row(name, f"{error_mm:.2f}", peer=f"{np.abs(by_pair).mean():.2f}"))
    heads = {"demo": simulate_head()}
    heads |= {label: _real_head(label, heads["demo"]) for label in ("aomic", "ecog")}
    cases = {label: (simulate_tracts(head), head.t1w) for label, head in heads.items()}
    cases["fused"] = (
        measures.read_series("sub-fused_dir-AP_desc-preproc", work_dir / "real"),
        real_t1w,
    )
    for seed, (label, (series, t1w)) in enumerate(cases.items()):
        brain, anatomy = _brain(series), {"sub-1/anat/sub-1_T1w.nii.gz": t1w}
        shift_mm = planted_shift_mm(brain, series.dwi.grid, _LARGEST_MM, seed)
        fitted_mm = _shift_mm(work_dir / label, distorted_files(series, 1, shift_mm) | anatomy)
        name = f"{label}, planted: mean error, mm (peer: uncorrected)"
        rows.append(
            at_most(
                name,
                np.abs(fitted_mm - shift_mm)[brain].mean(),
                1.5,
                np.abs(shift_mm[brain]).mean(),
            )
        )
        fitted_mm = _shift_mm(
            work_dir / f"{label}-still", distorted_files(series, 1, None) | anatomy
        )
        rows.append(
            at_most(f"{label}, undistorted: mean shift, mm", np.abs(fitted_mm[brain]).mean(), 0.5)
        )
        if label in ("aomic", "ecog"):
            ours = read_array(work_dir / f"{label}-still/out/sub-1/dwi/sub-1_seg-aseg_dseg.nii.gz")
            truth = Sampler(series.dwi.grid).labels(Volume(heads[label].labels, t1w.grid))
            dice = [
                2 * ((ours == n) & (truth == n)).sum() / ((ours == n).sum() + (truth == n).sum())
                for n in REGIONS
            ]
            name = f"{label}: median and least Dice of the regions with FreeSurfer's"
            rows.append(Row(name, f"{np.median(dice):.2f}, {min(dice):.2f}"))
    return rows


def distorted_files(series: SimulatedSeries, axis: int, shift_mm: Array | None) -> Files:
    """Of sub-1, whose signal a positive field moves towards higher indices."""
    if shift_mm is not None:
        grid = series.dwi.grid
        series = replace(series, dwi=Volume(distorted(series.dwi.data, grid, axis, shift_mm), grid))
    keys = {"PhaseEncodingDirection": "ijk"[axis], "TotalReadoutTime": READOUT_S}
    return series_files("sub-1/dwi/sub-1_dwi", series) | {
        "sub-1/dwi/sub-1_dwi.json": json.dumps(keys)
    }


def reversed_files(
    series: SimulatedSeries,
    axis: int,
    shift_mm: Array,
    *,
    turn_degrees: float = 0,
    other_axis: int | None = None,
) -> Files:
    """An unweighted image with its own noise and gain, after the head has turned.

    It is encoded against the series, or along an `other_axis` with voxels of the same length.
    """
    axis = axis if other_axis is None else other_axis
    grid, pose = series.dwi.grid, translation(series.dwi.grid.centre_mm)
    pose[:3, :3] = Rotation.from_rotvec(turn_degrees * np.array([0.6, 0, 0.8]), True).as_matrix()
    turned = Sampler(grid, pose @ translation(-grid.centre_mm))
    b0, shift_mm = (
        turned.linear(Volume(x, grid), None) for x in (series.dwi.data[..., 0], shift_mm)
    )
    image = 1.3 * add_rician_noise(
        distorted(b0, grid, axis, -shift_mm), _noise_sd(b0), np.random.default_rng(1)
    )
    keys = {"PhaseEncodingDirection": "ijk"[axis] + "-", "TotalReadoutTime": READOUT_S}
    name = "sub-1/fmap/sub-1_dir-reverse_epi"
    return {f"{name}.nii.gz": Volume(image, grid), f"{name}.json": json.dumps(keys)}


def phase_files(series: SimulatedSeries, axis: int, shift_mm: Array) -> Files:
    """As Siemens stores them, with a flatter contrast than the series'."""
    grid, rng = series.dwi.grid, np.random.default_rng(1)
    hz, magnitude = (
        shift_mm / grid.spacing_mm[axis] / READOUT_S,
        np.sqrt(series.dwi.data.mean(axis=3).clip(0)),
    )
    magnitude *= magnitude > magnitude.mean()
    noise = _noise_sd(magnitude) * (rng.normal(size=(*grid.shape, 2)) @ (1, 1j))
    signal = magnitude * np.exp(2j * np.pi * hz * np.ptp(_ECHO_TIMES_S)) + noise
    keys = dict(zip(("EchoTime1", "EchoTime2"), _ECHO_TIMES_S, strict=True))
    return {
        "sub-1/fmap/sub-1_magnitude1.nii.gz": Volume(np.abs(signal), grid),
        "sub-1/fmap/sub-1_phasediff.nii.gz": Volume(
            (np.angle(signal) * 4096 / np.pi).astype(np.int16), grid
        ),
        "sub-1/fmap/sub-1_phasediff.json": json.dumps(
            keys | {"IntendedFor": "dwi/sub-1_dwi.nii.gz"}
        ),
    }


def _noise_sd(image: Array) -> float:
    return float(np.median(image[image > image.mean()])) / 30


def _brain(series: SimulatedSeries) -> Mask:
    return measures.fit(series, FibreSettings(model="tensor", motion_correction=False)).mask


def _shift_mm(folder: Path, files: Files) -> Array:
    write_simulated_dataset(folder / "bids", files)
    run_kopfwerk(folder / "bids", folder / "out", stage="fibres", config=QUICK)
    mask, shift = (
        folder / f"out/sub-1/dwi/sub-1_desc-{x}.nii.gz" for x in ("brain_mask", "distortion_dwimap")
    )
    return read_array(shift) if shift.exists() else np.zeros(read_array(mask).shape)


def _upright(path: Path) -> Volume:
    image = nib.Nifti1Image.from_filename(path)
    return to_ras_order(Volume(image.get_fdata(dtype=np.float32), Grid(image.shape, image.affine)))


def _real_head(label: str, like: SimulatedHead) -> SimulatedHead:
    """A real T1w, with FreeSurfer's labels as the anatomy of a simulated series."""
    t1w = _upright(DATA / f"heads/sub-{label}/anat/sub-{label}_T1w.nii.gz")
    numbers = Sampler(t1w.grid).labels(_upright(DATA / f"reference/sub-{label}/aparc+aseg.nii.gz"))
    x_mm, spacing_mm = t1w.grid.coordinate_mm(0), t1w.grid.spacing_mm
    labels = aseg.simplify(numbers, x_mm < x_mm[numbers > 0].mean())
    intracranial = dilate(closing(labels > 0, 5.0, spacing_mm), 1.5, spacing_mm)
    return replace(like, t1w=t1w, labels=labels, intracranial=intracranial)
