"""One real head, stored in other ways and made into other acquisitions."""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from benchmarks.running import DATA, Row, at_most, raw_metrics, run_kopfwerk, run_timed
from bidsapp.compute.arrays import Array
from bidsapp.dataset.writing.simulated import write_simulated_dataset
from bidsapp.volume.grid import Grid, Volume, bounding_box, translation, upright_grid
from bidsapp.volume.resample import Sampler
from bidsapp.volume.rescale import rescale
from bidsapp.volume.wrap_around import roll

_SOURCE = DATA / "heads/sub-aomic/anat/sub-aomic_T1w.nii.gz"
_TISSUES = ("gm_ml", "wm_ml", "csf_ml")
_ACQUISITIONS = {
    "halfmm": "at 0.5 mm",
    "neck": "with 120 mm more neck",
    "tilt": "resampled with a tilt of 30°",
    "clipped": "defaced through the frontal lobe",
    "slab": "as a slab of 65 mm",
    "wrapped": "with the left 25 mm of the head wrapped around",
    "mp2rage": "as MP2RAGE, with its second inversion",
    "uniformalone": "as MP2RAGE alone",
}


def restored(image: nib.Nifti1Image, rng: np.random.Generator) -> tuple[bytes, Array]:
    """An uncompressed file of the same head with every choice drawn at random, and its new pose."""
    image = image.as_reoriented(np.column_stack([rng.permutation(3), rng.choice((-1, 1), 3)]))
    pose = translation(rng.uniform(-900, 900, 3))
    pose[:3, :3] = Rotation.from_rotvec(rng.uniform(-15, 15, 3), degrees=True).as_matrix()
    is_two, is_big, is_scaled, in_metres, has_axis, is_qform = rng.random(6) < 0.5
    kind: Any = nib.Nifti2Header if is_two else nib.Nifti1Header
    header = kind(endianness=">" if is_big else "<")
    data, gain = image.get_fdata(), 10 ** rng.uniform(-6, 8)
    stored = data * 3 - 70 if is_scaled else np.where(data > 0, data * gain, np.nan)
    header.set_data_dtype(np.int16 if is_scaled else np.float32)
    header.set_data_shape((*data.shape, 1) if has_axis else data.shape)
    header.set_slope_inter(*((gain / 3, 70 * gain / 3) if is_scaled else (1, 0)))
    header.set_xyzt_units("meter" if in_metres else "mm")
    affine = np.diag([*[1e-3 if in_metres else 1] * 3, 1]) @ pose @ image.affine
    (header.set_qform if is_qform else header.set_sform)(affine, 1)
    header.set_data_offset(len(header.binaryblock) + 4)
    return header.binaryblock + bytes(4) + stored.astype(header.get_data_dtype()).tobytes("F"), pose


def as_mp2rage(t1w: Array) -> tuple[Array, Array]:
    """A uniform image from 0 to 4095 and its second inversion, as a scanner combines them."""
    rng, white = np.random.default_rng(0), np.quantile(t1w[t1w > t1w.mean()], 0.8)
    density = np.clip(ndimage.gaussian_filter(t1w / white, 0.7) * 9 - 0.6, 0, 1)
    contrast = np.clip(0.75 * t1w / white - 0.5, -0.49, 0.49)
    first = np.tan(np.arcsin(2 * contrast) / 2) * density
    noise = 0.012 * (
        rng.standard_normal((2, *t1w.shape)) + 1j * rng.standard_normal((2, *t1w.shape))
    )
    inversion_1, inversion_2 = first + noise[0], density + noise[1]
    uniform = (inversion_1.conj() * inversion_2).real / (
        abs(inversion_1) ** 2 + abs(inversion_2) ** 2
    )
    return (4095 * (uniform + 0.5)).astype(np.float32), (1000 * abs(inversion_2)).astype(np.float32)


def upright_head() -> Volume:
    image = nib.as_closest_canonical(nib.Nifti1Image.from_filename(_SOURCE))
    return Volume(image.get_fdata(dtype=np.float32), Grid(image.shape, image.affine))


def at_half_mm(head: Volume) -> Volume:
    fine = head.grid.with_spacing(0.5)
    return Volume(rescale(head.data, fine.shape, "cubic").clip(0).round().astype(np.int16), fine)


def same_answer(work_dir: Path) -> list[Row]:
    image = nib.Nifti1Image.from_filename(_SOURCE)
    files = {"sub-plain/anat/sub-plain_T1w.nii.gz": _SOURCE.read_bytes()}
    for seed in (0, 1):
        files[f"sub-{seed}/anat/sub-{seed}_T1w.nii"] = restored(image, np.random.default_rng(seed))[
            0
        ]
    write_simulated_dataset(work_dir / "bids", files)
    run_kopfwerk(work_dir / "bids", work_dir / "out", stage="cortex")
    plain, *others = (
        _metrics(work_dir, f"sub-{label}", "tissue", "cortex") for label in ("plain", 0, 1)
    )
    volumes = max(100 * abs(other[key] / plain[key] - 1) for other in others for key in _TISSUES)
    sides = [f"{side}_thickness_mm" for side in ("left", "right")]
    thickness = max(abs(other[key] - plain[key]) for other in others for key in sides)
    return [
        at_most("aomic stored otherwise: tissue volumes, %", volumes, 0.5),
        at_most("aomic stored otherwise: each side's thickness, mm", thickness, 0.02),
    ]


def acquisitions(work_dir: Path) -> list[Row]:
    whole = upright_head()
    head = whole.cropped(bounding_box(whole.data > 0))
    data, grid = head.data, head.grid
    tilt = translation(grid.centre_mm)
    tilt[:3, :3] = Rotation.from_euler("x", 30, degrees=True).as_matrix()
    roomy = upright_grid(grid.corners_mm(), 1.0, 15)
    longer = np.pad(data, ((0, 0), (0, 0), (120, 0)), mode="edge")
    uniform, inversion = as_mp2rage(data)
    top = int(bounding_box(data > 40)[2].stop)
    scans = {
        "plain": head,
        "halfmm": at_half_mm(head),
        "neck": Volume(
            longer, Grid(longer.shape, grid.voxel_to_world @ translation(np.array([0, 0, -120])))
        ),
        "tilt": Volume(Sampler(roomy, tilt @ translation(-grid.centre_mm)).linear(head), roomy),
        "clipped": Volume(data * (grid.coordinate_mm(1) < grid.centre_mm[1] + 50), grid),
        "slab": head.cropped(
            (slice(0, grid.shape[0]), slice(0, grid.shape[1]), slice(top - 110, top - 45))
        ),
        "wrapped": roll(head, np.array([-25, 0, 0])),
        "mp2rage": Volume(uniform, grid),
        "uniformalone": Volume(uniform, grid),
    }
    files = {f"sub-{label}/anat/sub-{label}_T1w.nii.gz": scan for label, scan in scans.items()}
    files["sub-mp2rage/anat/sub-mp2rage_inv-2_MP2RAGE.nii.gz"] = Volume(inversion, grid)
    write_simulated_dataset(work_dir / "bids", files)
    subprocess.run(
        [*_command(work_dir / "bids", work_dir / "out"), "--stages", "tissue"], check=False
    )
    plain, rows = _metrics(work_dir, "sub-plain", "tissue"), []
    for label, title in _ACQUISITIONS.items():
        record = json.loads(next(work_dir.glob(f"out/sub-{label}/logs/*_record.json")).read_text())
        said = [f"`{finding['code']}`" for finding in record["findings"] if finding["is_warning"]]
        if record["status"] == "done":
            changes = (
                f"{100 * (record['metrics'][key] / plain[key] - 1):+.1f}"
                for key in ("gm_ml", "wm_ml", "tiv_ml")
            )
            shown = "; ".join([", ".join(changes), *said])
        else:
            shown = f"refused: {record['error'].partition(': ')[2].partition('. ')[0]}"
        rows.append(Row(f"aomic {title}: change of GM, WM and TIV, %", shown))
    return rows


def start_up(work_dir: Path) -> list[Row]:
    seconds = []
    for count in (5, 5, 5000):
        bids = work_dir / str(count)
        write_simulated_dataset(bids, {"sub-0/anat/sub-0_T1w.nii.gz": _SOURCE.read_bytes()})
        for number in range(1, count):
            (bids / f"sub-{number}/anat").mkdir(parents=True, exist_ok=True)
            (bids / f"sub-{number}/anat/sub-{number}_T1w.nii.gz").touch()
        options = ["--dry-run", "--participant-label", "0"]
        seconds.append(run_timed([*_command(bids, work_dir / "out"), *options]).seconds)
    return [
        at_most("Start on one of 5,000 participants, over one of 5", seconds[2] / seconds[1], 2)
    ]


def _command(bids: Path, output: Path) -> list[str]:
    return [sys.executable, "-m", "bidsapp", str(bids), str(output), "participant"]


def _metrics(work_dir: Path, stem: str, *stages: str) -> dict[str, float]:
    return {
        x: value
        for stage in stages
        for x, value in raw_metrics(work_dir / "out", stem, stage).items()
    }
