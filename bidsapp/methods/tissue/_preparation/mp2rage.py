"""MP2RAGE's uniform image, whose background is not dark but noise over the whole range."""

from itertools import product

import numpy as np

from bidsapp.compute.arrays import Array, as_float32
from bidsapp.methods.tissue._intensity.tissue_scale import RANGE_QUANTILES
from bidsapp.volume.cones import CUBE_AXES
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Box

# Of the image's range: the least level of the air, and its least step from voxel to voxel.
_BRIGHT, _ROUGH = 0.25, 0.08
# Each axis is cut into eighths. The outermost make corners that hold only air, unless the neck
# fills them, and the two in the middle lie in the head.
_PARTS, _MIDDLE_FROM_PART, _MIDDLE_TO_PART = 8, 3, 5
# The middle of a head has edges and noise of its own, so it may be somewhat rougher than that.
_ROUGHEST_MIDDLE = 1.5 * _ROUGH

# The second inversion is smoothed a little, so that its noise does not speckle the background.
_SIGNAL_SIGMA_VOXELS = 0.7
# Its bright tissue is at this quantile of the head: above the dark tissues and below fat.
_BRIGHT_QUANTILE = 0.75
# Of that bright tissue. Air and bone lie below this, and CSF above.
_NO_SIGNAL = 0.08
# Of the air's roughness, in a mean over some 40 voxels. Signal fades out between the two.
_ROUGHNESS_SIGMA_VOXELS, _ROUGHEST_TISSUE, _SMOOTHEST_AIR = 1.0, 0.4, 0.6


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
    """Anatomy is smooth in some direction, also at its edges, and noise is in none."""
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
