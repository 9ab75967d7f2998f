"""BrainWeb with noise, bias and voxel size varied, from the noise-free image."""

from itertools import product
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy.stats import spearmanr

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
from bidsapp.compute.arrays import Array
from bidsapp.dataset.writing.simulated import write_simulated_dataset
from bidsapp.phantoms.artefacts import add_rician_noise, bias_field
from bidsapp.volume.grid import Grid, Volume
from bidsapp.volume.morphology import shrink_one_voxel
from bidsapp.volume.rescale import rescale
from bidsapp.volume.smooth_field import SmoothField

_NOISE_PERCENT = (1, 3, 5, 7, 9)
_BIAS_PERCENT = (20, 40, 60, 80, 100)
_VOXELS_MM = ((1, 1, 1), (1, 1, 2), (2, 2, 1), (2, 2, 2))


def degraded(clean: Volume, noise_percent: float, bias_percent: float, field: int) -> Array:
    """Noise is a percentage of WM's intensity. `field` picks the shape of the bias."""
    truth = read_reference("brainweb", "labels")
    bias = bias_field(np.isin(truth, (1, 2, 3)), bias_percent, np.random.default_rng(field))
    sd = noise_percent / 100 * float(np.median(clean.data[truth == 3]))
    return add_rician_noise(clean.data * bias, sd, np.random.default_rng(int(noise_percent)))


def noise_free() -> Volume:
    """It has a bias of 20 % of its own."""
    image = nib.Nifti1Image.from_filename(DATA / "reference/sub-brainweb/noisefree_T1w.nii.gz")
    return Volume(image.get_fdata(dtype=np.float32), Grid(image.shape, image.affine))


def worst_case(work_dir: Path) -> list[Row]:
    clean = noise_free()
    image = Volume(degraded(clean, 9, 80, field=0), clean.grid)
    write_simulated_dataset(work_dir / "bids", {"sub-worst/anat/sub-worst_T1w.nii.gz": image})
    run_kopfwerk(work_dir / "bids", work_dir / "out")
    dseg = read_array(derivative(work_dir / "out", "sub-worst", "dseg.nii.gz"))
    scores = brainweb_dice(dseg, read_reference("brainweb", "labels"))
    return [
        at_least("BrainWeb, 9 % noise, 80 % bias: Dice GM", scores["gm"], 0.90),
        at_least("BrainWeb, 9 % noise, 80 % bias: Dice WM", scores["wm"], 0.92),
    ]


def rating_series(work_dir: Path) -> list[Row]:
    """Every pair of noise and bias, with four voxel sizes and three fields taking turns.

    As in the thesis, the noisy image is averaged into the larger voxels. That lowers its noise
    by the root of the number of voxels averaged.
    """
    clean = _without_bias(noise_free())
    cases = []
    for number, (noise, bias) in enumerate(product(_NOISE_PERCENT, _BIAS_PERCENT)):
        voxel_mm, stem = np.array(_VOXELS_MM[number % 4]), f"sub-{number:02}"
        even = tuple(slice(0, size - size % 2) for size in clean.grid.shape)
        fine = Volume(degraded(clean, noise, bias, number % 3), clean.grid).cropped(even)
        grid = fine.grid.with_spacing(voxel_mm)
        image = Volume(rescale(fine.data, grid.shape), grid)
        write_simulated_dataset(work_dir / "bids", {f"{stem}/anat/{stem}_T1w.nii.gz": image})
        cases.append((stem, noise / np.sqrt(voxel_mm.prod()), noise, bias))
    run_kopfwerk(work_dir / "bids", work_dir / "out")

    stems, remaining, added, biases = zip(*cases, strict=True)
    ratings = [read_metrics(work_dir / "out", stem) for stem in stems]

    def rho(key: str, truth: tuple[float, ...]) -> float:
        return float(spearmanr([rating[key] for rating in ratings], truth).statistic)

    return [
        at_most(
            "Series: noise rating against the image's noise", rho("noise_rps", remaining), -0.95
        ),
        Row(
            "Series: noise rating against the noise before averaging",
            f"{rho('noise_rps', added):.3f}",
        ),
        at_most("Series: the same for `noise_1mm_rps`", rho("noise_1mm_rps", added), -0.95),
        at_most("Series: bias rating against the bias", rho("bias_rps", biases), -0.90),
    ]


def _without_bias(image: Volume) -> Volume:
    wm = shrink_one_voxel(read_reference("brainweb", "labels") == 3)
    field = SmoothField(image.grid, 90).fit(image.data, wm.astype(float), 20)
    return Volume(image.data * np.median(field[wm]) / field, image.grid)
