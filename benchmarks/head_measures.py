"""The head model's accuracy measures, shared by the benchmarks and the tests."""

import json
from pathlib import Path
from typing import Any

import mne
import nibabel as nib
import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.measures import dice
from benchmarks.running import DATA, derivative, read_array, read_reference
from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods.head import HeadResult, model_head
from bidsapp.methods.head._images import PDW_STIFFNESS_MM, adaptive_fuzzy_c_means
from bidsapp.methods.tissue import segment_tissue
from bidsapp.phantoms.artefacts import add_rician_noise, bias_field
from bidsapp.registration.contrasts import _align, _from_zero_to_one
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.raster import inside_mask
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Grid, Volume, transform_points, translation
from bidsapp.volume.histogram import isodata
from bidsapp.volume.morphology import dilate
from bidsapp.volume.orientation import to_ras_order
from bidsapp.volume.resample import Sampler

# Burkhardt's: translation in millimetres, rotation in degrees, and scale.
THESIS_TRANSFORMS = (
    ((1.59, -17.00, -37.76), (-5.62, 1.90, -6.02), (1.01, 0.99, 1.02)),
    ((3.04, 0.10, 24.14), (6.23, -18.52, 3.96), (0.96, 0.95, 0.99)),
    ((-7.14, -4.13, -18.04), (-14.20, 4.38, 7.71), (1.03, 1.00, 1.02)),
    ((21.94, -7.28, 10.30), (9.34, -1.29, -10.90), (0.99, 0.97, 1.03)),
    ((-17.83, 19.13, 28.45), (1.20, -7.30, 12.45), (1.04, 1.02, 0.97)),
)
# Below, BrainWeb's skull is base and face.
_FIRST_SLICE = 72
# Air, CSF, GM, WM, fat, muscle with dura, skin with marrow, bone, glia and connective tissue.
_T2W_SIGNALS = (0.0, 3.0, 1.35, 1.0, 1.8, 0.45, 0.8, 0.08, 1.35, 0.7)


def read_image(path: Path) -> Volume:
    image = nib.Nifti1Image.from_filename(path)
    return Volume(image.get_fdata(dtype=np.float32), Grid(image.shape, image.affine))


def read_pdw(stem: str) -> Volume:
    return read_image(derivative(DATA / "heads", stem, "PDw.nii.gz"))


def tissue_results(output: Path, stem: str) -> dict[str, Any]:
    """As `model_head` takes them."""
    t1w = read_image(derivative(output, stem, "desc-preproc_T1w.nii.gz"))
    record = output / stem.partition("_")[0] / "logs" / f"{stem}_desc-tissue_record.json"
    return {
        "t1w": t1w.data,
        "tissue_labels": read_array(derivative(output, stem, "dseg.nii.gz")),
        "voxel_to_world": t1w.grid.voxel_to_world,
        "template_to_world": np.array(
            json.loads(record.read_text())["details"]["template_to_world"]
        ),
    }


def bone_dice(labels: Array) -> float:
    truth = read_reference("brainweb", "labels")
    return dice(labels[..., _FIRST_SLICE:] == 2, truth[..., _FIRST_SLICE:] == 7)


def brainweb_t2w() -> Volume:
    """Painted from the true labels, as a turbo spin echo, with a bias of 30 % and 3 % noise."""
    truth = read_image(DATA / "reference/sub-brainweb/labels.nii.gz")
    labels, rng = truth.data.astype(int), np.random.default_rng(0)
    image = gaussian(np.take(_T2W_SIGNALS, labels), 0.5) * bias_field(labels > 0, 30, rng)
    return Volume(add_rician_noise(image, 0.03, rng), truth.grid)


def brainweb_head_from_t2w() -> HeadResult:
    t1w, t2w = read_image(derivative(DATA / "heads", "sub-brainweb", "T1w.nii.gz")), brainweb_t2w()
    tissue = segment_tissue(
        t1w.data, t1w.grid.voxel_to_world, t2w=(t2w.data, t2w.grid.voxel_to_world)
    )
    return model_head(
        tissue.corrected,
        tissue.labels,
        tissue.voxel_to_world,
        template_to_world=tissue.warp.affine,
        aligned_t2w=tissue.companions["T2w"].image,
    )


def align(fixed: Volume, region: Mask, brain: Mask, moving: Volume, *, scaled: bool) -> Array:
    """Register as `match_companion` does, without its second run on the mirror image."""
    fixed, moving = _from_zero_to_one(fixed), _from_zero_to_one(moving)
    return _align(fixed, region, brain, moving, scaled, 1.0, [np.eye(4)]).fixed_to_moving


def planted_error_mm(number: int) -> float:
    """The largest over BrainWeb's brain, after its PDw has been moved within its own grid."""
    t1w, pdw = (
        read_image(derivative(DATA / "heads", "sub-brainweb", "T1w.nii.gz")),
        read_pdw("sub-brainweb"),
    )
    shift, (x, y, z), scale = THESIS_TRANSFORMS[number]
    truth = translation(pdw.grid.centre_mm + shift)
    truth[:3, :3] = Rotation.from_euler("xyz", (x, -y, z), degrees=True).as_matrix() * scale
    truth = truth @ translation(-pdw.grid.centre_mm)
    moved = Volume(Sampler(pdw.grid, np.linalg.inv(truth)).linear(pdw), pdw.grid)
    brain = np.isin(read_reference("brainweb", "labels"), (1, 2, 3))
    estimate = align(t1w, dilate(brain, 18, np.ones(3)), brain, moved, scaled=True)
    return float(apart_mm(estimate, truth, t1w.grid.points_mm(brain)).max())


def mirror_ratios(output: Path, stem: str, suffix: str) -> list[float]:
    """Of a head's second image as it is stored, and with left and right swapped."""
    image = to_ras_order(read_image(derivative(DATA / "heads", stem, f"{suffix}.nii.gz")))
    given, affine = tissue_results(output, stem), image.grid.voxel_to_world
    return [
        model_head(**given, pdw=(data, affine)).checks["pdw_mirror_ratio"]
        for data in (image.data, image.data[::-1])
    ]


def apart_mm(first: Array, second: Array, points_mm: Array) -> Array:
    return np.asarray(np.linalg.norm(transform_points(first - second, points_mm), axis=1))


def bias_phantom_percent() -> tuple[float, float]:
    """How much of Burkhardt's shells the adaptive method and Isodata label rightly."""
    offsets = np.indices((128,) * 3) - 64
    radius = np.linalg.norm(offsets, axis=0)
    bright = (radius <= 40) | ((radius > 45) & (radius <= 50))
    image = np.where(bright, 150, 50) * (1 + np.sin(np.pi * offsets / 64).prod(axis=0) / 2)
    classes = adaptive_fuzzy_c_means(
        Volume(image.astype(np.float32), Grid(image.shape, np.eye(4))), 2, PDW_STIFFNESS_MM
    )
    adaptive, plain = (
        values > centres.mean()
        for values, centres in (
            (image / classes.field, classes.centres),
            (image, isodata(image, 2)),
        )
    )
    return 100 * float((adaptive == bright).mean()), 100 * float((plain == bright).mean())


def mne_model(output: Path, stem: str, **options: Any) -> Any:
    metrics = json.loads(derivative(output, stem, "desc-head_metrics.json").read_text())
    subjects_dir = output / "sourcedata" / "freesurfer"
    return mne.make_bem_model(
        metrics["mne_subject"], subjects_dir=subjects_dir, verbose="error", **options
    )


def brain_outside_mne_model(output: Path, stem: str) -> int:
    """The GM and WM voxels outside the inner skull, as MNE-Python has read and coarsened it."""
    inner = mne_model(output, stem)[-1]
    name = json.loads(derivative(output, stem, "desc-head_metrics.json").read_text())["mne_subject"]
    header: Any = nib.MGHImage.from_filename(
        output / f"sourcedata/freesurfer/{name}/mri/T1.mgz"
    ).header
    to_scanner = header.get_vox2ras() @ np.linalg.inv(header.get_vox2ras_tkr())
    labels = read_image(derivative(output, stem, "dseg.nii.gz"))
    inside = inside_mask(
        Mesh(1000 * inner["rr"], inner["tris"]).transformed(to_scanner), labels.grid
    )
    return int((np.isin(labels.data, (1, 2)) & ~inside).sum())


def modelled_scans(output: Path) -> list[str]:
    return sorted(
        path.name.partition("_desc-")[0] for path in output.rglob("*_desc-head_metrics.json")
    )


def stored_transform(output: Path, stem: str) -> Array:
    """From the T1w's RAS millimetres to the PDw's."""
    text = derivative(output, stem, "from-PDw_to-T1w_mode-image_xfm.txt").read_text()
    parameters = np.array(text.split("\nParameters:")[1].split()[:12], float)
    matrix, flip = translation(parameters[9:]), np.diag([-1, -1, 1, 1])
    matrix[:3, :3] = parameters[:9].reshape(3, 3)
    return np.asarray(flip @ matrix @ flip)
