"""Measure the ghosts and the ringing in deep white matter, which is even in a still scan."""

import numpy as np

from bidsapp.checks.quality import MOTION_NOT_RATED
from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods.quality._ghosts import ghost_variance
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Box
from bidsapp.volume.morphology import erode, shrink_one_voxel
from bidsapp.volume.rescale import rescale

# Nearer to its border, WM is mixed with its neighbours.
_DEPTH_MM = 2.0
_PURE = 0.9
# What varies more slowly is anatomy, or what is left of the bias.
_TREND_SIGMA_MM = 5.0
# In robust standard deviations. Vessels and lesions lie beyond.
_LARGEST_RESIDUAL = 3.0
# Further apart, the pattern of the gyri begins to repeat itself.
_LONGEST_LAG_VOXELS = 10
# The axes of a still scan differ by about this many standard errors.
_CHANCE_ERRORS = 2.0


def ripple_sd(corrected: Array, box: Box, wm: Array, spacing_mm: Array) -> float:
    """In the image's units. NaN if there is too little deep WM.

    `corrected` is the whole image, because the scalp casts ghosts too, and `wm` fills its `box`.
    The fit of ghosts finds small moves, and a move of several voxels shows as ringing. Each takes
    its best axis from its worst, since anatomy adds a little along all three.
    """
    inner, near = shrink_one_voxel(wm > 0.5), corrected[box]
    deep = inner & erode(wm > 0.5, _DEPTH_MM, spacing_mm) & (wm > _PURE)
    if MOTION_NOT_RATED.fails(deep.sum()):
        return np.nan
    level = np.median(near[deep])
    residual = (near - _trend(near, deep, spacing_mm)) * deep / level
    limit = _LARGEST_RESIDUAL * 1.4826 * float(np.median(np.abs(residual[deep])))
    residual = np.clip(residual, -limit, limit)
    # With its WM made flat, the image cannot explain a voxel by that voxel's own noise.
    edges = corrected / level
    edges[box][inner] = 1
    ghosts = []
    for axis in range(3):
        order = [*(other for other in range(3) if other != axis), axis]
        through = edges[(*box[:axis], slice(None), *box[axis + 1 :])]
        turned = (data.transpose(order) for data in (through, residual, deep))
        ghosts.append(ghost_variance(*turned, start=box[axis].start, spacing_mm=spacing_mm[order]))
    covariances = _autocovariances(residual, deep)
    variances = np.maximum(np.array([ghosts, _ringing_variances(covariances)]), 0)
    chance = _CHANCE_ERRORS * _standard_error(covariances, int(deep.sum()))
    return float(abs(level) * np.sqrt(max(np.ptp(variances, axis=1).max() - chance, 0)))


def _trend(image: Array, mask: Mask, spacing_mm: Array) -> Array:
    """It is smooth, so a coarser grid will do."""
    shape = tuple(size // 2 + 1 for size in image.shape)
    step_mm = spacing_mm * image.shape / shape
    total, weight = (
        gaussian(rescale(data, shape), _TREND_SIGMA_MM, step_mm) for data in (image * mask, mask)
    )
    return rescale(total / np.maximum(weight, 1e-12), image.shape)


def _autocovariances(residual: Array, deep: Mask) -> Array:
    """(3, lags): along each axis, from a lag of 0."""
    residual, deep = (np.pad(data, (0, _LONGEST_LAG_VOXELS)) for data in (residual, deep))
    steps = (deep.shape[1] * deep.shape[2], deep.shape[2], 1)
    residual, deep = residual.ravel(), deep.ravel()
    at = np.flatnonzero(deep)
    centres = residual[at]

    def covariance(others: Array) -> float:
        return float((centres * residual[others]).sum() / max(deep[others].sum(), 1))

    lags = range(_LONGEST_LAG_VOXELS + 1)
    return np.array([[covariance(at + lag * step) for lag in lags] for step in steps])


def _ringing_variances(covariances: Array) -> Array:
    """How far the autocovariance rises again along each axis. That of anatomy only falls."""
    # Sharpening makes every other voxel alike, which the mean of two lags cancels.
    smooth = (covariances[:, 1:-1] + covariances[:, 2:]) / 2
    return np.asarray((smooth - np.minimum.accumulate(smooth, axis=1)).max(axis=1))


def _standard_error(covariances: Array, count: int) -> float:
    """Of a covariance among so many voxels, of which neighbours are alike (Bartlett's formula)."""
    variance = max(covariances[0, 0], 1e-12)
    alike = np.prod(1 + 2 * np.square(covariances[:, 1:] / variance).sum(axis=1))
    return float(variance * np.sqrt(alike / count))
