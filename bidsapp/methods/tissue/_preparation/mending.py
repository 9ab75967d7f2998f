"""Make a scan fit for segmentation: a dark background, and a brain in one piece.

The background of an MP2RAGE's uniform image is not dark, but noise over the whole range. A brain
that wraps around the field of view is rolled back, but a face or a neck that does is left alone.
"""

from itertools import product

import numpy as np
from threadpoolctl import threadpool_limits

from bidsapp.atlas.template import load_template
from bidsapp.checks import Finding
from bidsapp.checks.mri_files import WRAP_AROUND
from bidsapp.checks.tissue import MP2RAGE, MP2RAGE_ALONE
from bidsapp.compute.arrays import Array, as_float32
from bidsapp.methods.tissue._intensity.tissue_scale import RANGE_QUANTILES
from bidsapp.methods.tissue._preparation.fallback_contrast import locate_by_contrast
from bidsapp.methods.tissue._preparation.input import prepare
from bidsapp.volume.cones import CUBE_AXES
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Box, Volume, transform_points
from bidsapp.volume.resample import Sampler
from bidsapp.volume.wrap_around import find_rolls, roll

# Of the image's range: the least level of the air
_BRIGHT = 0.25
# Of the image's range: the air's least step from voxel to voxel
_ROUGH = 0.08
# Each axis is cut into eighths. The outermost make corners that hold only air, unless the neck
# fills them.
_PARTS = 8
# The two in the middle lie in the head.
_MIDDLE_FROM_PART = 3
_MIDDLE_TO_PART = 5
# The middle of a head has edges and noise of its own, so it may be somewhat rougher than that.
_ROUGHEST_MIDDLE = 1.5 * _ROUGH

# The second inversion is smoothed a little, so that its noise does not speckle the background.
_SIGNAL_SIGMA_VOXELS = 0.7
# Its bright tissue is at this quantile of the head: above the dark tissues and below fat.
_BRIGHT_QUANTILE = 0.75
# Of that bright tissue. Air and bone lie below this, and CSF above.
_NO_SIGNAL = 0.08
# Roughness is a mean over some 40 voxels.
_ROUGHNESS_SIGMA_VOXELS = 1.0
# As shares of the air's roughness. Signal fades out between the two.
_ROUGHEST_TISSUE = 0.4
_SMOOTHEST_AIR = 0.6

# Around the template's brain: the outer CSF, and the error of an affine.
_BRAIN_MARGIN_MM = 5.0


def mend(
    scan: Volume, contrast: str, second_inversion: Volume | None, *, undo_wrap_around: bool
) -> tuple[Volume, Array, list[Finding]]:
    """Return the mended scan, by how many voxels each axis was rolled, and a finding per fault."""
    findings = []
    if has_noisy_background(scan.data):
        signal = Sampler(scan.grid).linear(second_inversion) if second_inversion else None
        scan = Volume(darken_background(scan.data, signal), scan.grid)
        findings.append(
            MP2RAGE.finding(name="its second inversion")
            if second_inversion
            else MP2RAGE_ALONE.finding()
        )
    voxels = rolls_of_brain(scan, contrast) if undo_wrap_around else np.zeros(3, int)
    if voxels.any():
        scan = roll(scan, voxels)
        findings.append(WRAP_AROUND.finding(float(np.abs(voxels * scan.grid.spacing_mm).max())))
    return scan, voxels, findings


def has_noisy_background(image: Array) -> bool:
    """Whether several corners are bright and rough, unlike the middle. Some may be blanked."""
    return len(_noisy_corners(image)) >= 3


def _noisy_corners(image: Array) -> list[Box]:
    sample = image[::2, ::2, ::2]
    if not np.isfinite(sample).any():
        return []
    low, high = np.nanquantile(sample, RANGE_QUANTILES)
    edges = [max(2, size // _PARTS) for size in image.shape]

    def step_in(box: Box) -> float:
        return float(np.median(np.abs(np.diff(np.nan_to_num(as_float32(image[box]))))))

    middle = tuple(slice(_MIDDLE_FROM_PART * n, _MIDDLE_TO_PART * n) for n in edges)
    # Noise all through is no head at all.
    if not step_in(middle) < _ROUGHEST_MIDDLE * (high - low):
        return []
    return [
        box
        for box in product(*((slice(n), slice(-n, None)) for n in edges))
        if np.median(np.nan_to_num(image[box] - low)) > _BRIGHT * (high - low)
        and step_in(box) > _ROUGH * (high - low)
    ]


def darken_background(uniform: Array, second_inversion: Array | None = None) -> Array:
    """Fade out what has no signal in the second inversion, or without one what is as rough as air.

    Tissue keeps its contrast. The image must have a noisy background.
    """
    share = _by_roughness(uniform) if second_inversion is None else _by_signal(second_inversion)
    return as_float32((uniform - np.nanmin(uniform)) * share)


def _by_signal(second_inversion: Array) -> Array:
    signal = gaussian(np.nan_to_num(second_inversion), _SIGNAL_SIGMA_VOXELS)
    bright = np.quantile(signal[signal > signal.mean()], _BRIGHT_QUANTILE)
    odds = np.square(np.square(signal / np.float32(_NO_SIGNAL * bright)))
    return np.asarray(odds / (1 + odds))


def _by_roughness(uniform: Array) -> Array:
    """Estimate each voxel's share of signal from its roughness.

    Anatomy is smooth in some direction, also at its edges, and noise is in none.
    """
    padded = np.pad(np.nan_to_num(as_float32(uniform)), 1, "reflect")

    def beside(step: Array) -> Array:
        starts = zip(1 + step, uniform.shape, strict=True)
        return padded[tuple(slice(start, start + size) for start, size in starts)]

    doubled, least = 2 * beside(np.zeros(3, int)), np.full(uniform.shape, np.inf, np.float32)
    for step in CUBE_AXES:
        np.minimum(least, np.abs(beside(step) + beside(-step) - doubled), out=least)
    roughness = gaussian(least, _ROUGHNESS_SIGMA_VOXELS)
    air = np.median([np.median(roughness[box]) for box in _noisy_corners(uniform)])
    faded = (_SMOOTHEST_AIR - roughness / np.float32(air)) / (_SMOOTHEST_AIR - _ROUGHEST_TISSUE)
    return np.asarray(np.clip(faded, 0, 1))


def rolls_of_brain(scan: Volume, contrast: str) -> Array:
    """Find by how many voxels to roll each axis along which the brain itself wraps around."""
    if not (voxels := find_rolls(scan)).any():
        return voxels
    whole, template = roll(scan, voxels), load_template()
    with threadpool_limits(1, user_api="blas"):
        head = prepare(whole.data, whole.grid.voxel_to_world)
        pose = locate_by_contrast(head.volume, template, contrast)
    outline = transform_points(scan.grid.world_to_voxel @ pose.fixed_to_moving, template.outline_mm)
    margin = _BRAIN_MARGIN_MM / scan.grid.spacing_mm
    is_beyond = np.where(
        voxels > 0, outline.min(axis=0) < margin, outline.max(axis=0) + margin > scan.grid.shape
    )
    return np.asarray(voxels * is_beyond)
