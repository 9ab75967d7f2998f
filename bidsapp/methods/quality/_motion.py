"""Measure what a moving head leaves in a scan: ghosts, ringing and blur.

Ghosts and ringing show in deep white matter, which is even in a still scan. Ghosts are the part of
its pattern that the head's own distant edges explain.

A head that drifts leaves blur in one direction instead. The folds of the cortex run every way, so
a still scan's spectrum falls alike in all directions.
"""

import numpy as np
from scipy import fft

from bidsapp.checks.quality import MOTION_NOT_RATED
from bidsapp.compute.arrays import Array, Mask, as_float32
from bidsapp.volume.cones import cones, windowed_spectrum
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Box
from bidsapp.volume.histogram import SD_PER_MAD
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

# An edge this near shows in a still scan too, through partial volume and interpolation.
_NEAREST_EDGE_VOXELS = 2
# The kernels have some 1,500 values. More lines than this only cost time.
_MOST_LINES = 1800
# The halves are a chequerboard of this width, so that they share little anatomy and noise.
_SQUARE_MM = 12.0
_ITERATIONS = 6
# Of a derivative's mean power. It keeps frequencies without any signal out of the fit.
_RIDGE = 1e-3

# In cycles per mm. The first band is the yardstick, with waves as long as a gyrus is wide. A drift
# wipes out one of the finer bands and may spare the next.
_BAND_EDGES = (0.12, 0.17, 0.205, 0.245, 0.30)
# The window fades out inside the brain, so the skull and any stripping do not count.
_RIM_MM = 6.0
_FADE_SIGMA_MM = 2.0
# Cones of 18° around a cube's 13 axes nearly touch.
_CONE_COSINE = 0.95


def ripple_sd(corrected: Array, box: Box, wm: Array, spacing_mm: Array) -> float:
    """Measure the standard deviation of ghosts and ringing in deep WM, in the image's units.

    It is NaN if there is too little deep WM. `corrected` is the whole image, because the scalp
    casts ghosts too, and `wm` fills its `box`. The fit of ghosts finds small moves, and a move of
    several voxels shows as ringing. Each takes its best axis from its worst, since anatomy adds a
    little along all three.
    """
    inner, near = shrink_one_voxel(wm > 0.5), corrected[box]
    deep = inner & erode(wm > 0.5, _DEPTH_MM, spacing_mm) & (wm > _PURE)
    if MOTION_NOT_RATED.fails(deep.sum()):
        return np.nan
    level = np.median(near[deep])
    residual = (near - _trend(near, deep, spacing_mm)) * deep / level
    limit = _LARGEST_RESIDUAL * SD_PER_MAD * float(np.median(np.abs(residual[deep])))
    residual = np.clip(residual, -limit, limit)
    # With its WM made flat, the image cannot explain a voxel by that voxel's own noise.
    edges = corrected / level
    edges[box][inner] = 1
    ghosts = []
    for axis in range(3):
        order = [*(other for other in range(3) if other != axis), axis]
        through = edges[(*box[:axis], slice(None), *box[axis + 1 :])]
        turned = (data.transpose(order) for data in (through, residual, deep))
        ghosts.append(_ghost_variance(*turned, start=box[axis].start, spacing_mm=spacing_mm[order]))
    covariances = _autocovariances(residual, deep)
    variances = np.maximum(np.array([ghosts, _ringing_variances(covariances)]), 0)
    chance = _CHANCE_ERRORS * _standard_error(covariances, int(deep.sum()))
    return float(abs(level) * np.sqrt(max(np.ptp(variances, axis=1).max() - chance, 0)))


def _trend(image: Array, mask: Mask, spacing_mm: Array) -> Array:
    """Average the image within the mask. That is smooth, so a coarser grid will do."""
    shape = tuple(size // 2 + 1 for size in image.shape)
    step_mm = spacing_mm * image.shape / shape
    total, weight = (
        gaussian(rescale(data, shape), _TREND_SIGMA_MM, step_mm) for data in (image * mask, mask)
    )
    return rescale(total / np.maximum(weight, 1e-12), image.shape)


def _autocovariances(residual: Array, deep: Mask) -> Array:
    """Measure the autocovariance (3, lags) along each axis, from a lag of 0."""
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
    """Estimate the standard error of a covariance among correlated voxels (Bartlett's formula)."""
    variance = max(covariances[0, 0], 1e-12)
    alike = np.prod(1 + 2 * np.square(covariances[:, 1:] / variance).sum(axis=1))
    return float(variance * np.sqrt(alike / count))


def _ghost_variance(
    edges: Array, residual: Array, deep: Mask, *, start: int, spacing_mm: Array
) -> float:
    """Measure the covariance of each half's residual with what the other half predicts for it.

    A 3-D scan fills k-space plane by plane along one axis. If the head moves meanwhile, each plane
    holds it in another pose. To first order that adds six images, the head's derivatives by three
    shifts and three turns, each convolved along that axis with an unknown kernel. The kernels are
    fitted to half of the image's lines and tried on the other half. Noise, lesions and the mottled
    WM of old age do not repeat distant edges, so they do not count.

    Lines run along the last axis. Those of `edges` are whole, and the others begin at `start`.
    """
    lines = np.argwhere(deep[1:-1, 1:-1].any(axis=2)) + 1
    lines = lines[:: len(lines) // _MOST_LINES + 1]
    spectra = fft.rfft(_derivatives(edges, lines, spacing_mm)).transpose(2, 0, 1)
    padding = ((start, edges.shape[2] - start - deep.shape[2]), (0, 0))
    values, seen = (np.pad(data[tuple(lines.T)].T, padding) for data in (residual, deep))
    is_black = (lines * spacing_mm[:2] // _SQUARE_MM).sum(axis=1) % 2 == 0
    halves = [
        (np.ascontiguousarray(spectra[:, :, half]), values[:, half], seen[:, half])
        for half in (is_black, ~is_black)
    ]
    covariance = sum(
        float((_fit_kernels(*fitted) * _correlate(*tried[:2])).sum())
        for fitted, tried in (halves, halves[::-1])
    )
    return covariance / int(seen.sum())


def _derivatives(image: Array, lines: Array, spacing_mm: Array) -> Array:
    """Differentiate by a shift along each axis and a turn about each: (6, lines, length)."""
    i, j = lines.T
    along = image[i, j]
    steps = (
        image[i + 1, j] - image[i - 1, j],
        image[i, j + 1] - image[i, j - 1],
        np.roll(along, -1, axis=1) - np.roll(along, 1, axis=1),
    )
    dx, dy, dz = (step / np.float32(size) for step, size in zip(steps, spacing_mm, strict=True))
    places = (i[:, None], j[:, None], np.arange(image.shape[2]))
    x, y, z = (
        as_float32((place - place.mean()) * size)
        for place, size in zip(places, spacing_mm, strict=True)
    )
    stack = np.stack([dx, dy, dz, y * dz - z * dy, z * dx - x * dz, x * dy - y * dx])
    power = np.square(stack).mean(axis=(1, 2), keepdims=True)
    return as_float32(stack / np.sqrt(np.maximum(power, 1e-12)))


def _fit_kernels(spectra: Array, values: Array, seen: Mask) -> Array:
    """Least squares by conjugate gradients. The result has the shape (length, 6).

    `spectra` is (frequencies, 6, lines), and the others are (length, lines). If whole lines were
    seen, each frequency could be solved by itself, which makes a good preconditioner.
    """
    length = len(values)
    power = spectra.conj() @ spectra.transpose(0, 2, 1)
    inverse = np.linalg.inv(
        power + _RIDGE * max(values.size, 1) * np.eye(spectra.shape[1], dtype=np.float32)
    )
    is_far = np.abs(fft.fftfreq(length, 1 / length)).round()[:, None] > _NEAREST_EDGE_VOXELS

    def preconditioned(slope: Array) -> Array:
        solved = (inverse @ fft.rfft(slope * is_far, axis=0)[:, :, None])[:, :, 0]
        return np.asarray(fft.irfft(solved, length, axis=0) * is_far)

    slope = _correlate(spectra, values)
    kernels, direction, last = np.zeros_like(slope), np.zeros_like(slope), np.inf
    for _ in range(_ITERATIONS):
        descent = preconditioned(slope)
        if not (gain := float((descent * slope).sum())) > 0:
            break
        direction, last = descent + gain / last * direction, gain
        predicted = (fft.rfft(direction, axis=0)[:, None] @ spectra)[:, 0]
        change = _correlate(spectra, fft.irfft(predicted, length, axis=0) * seen)
        step = gain / float((direction * change).sum())
        kernels, slope = kernels + step * direction, slope - step * change
    return kernels


def _correlate(spectra: Array, values: Array) -> Array:
    """Sum `values` times each derivative over all lines, at each lag: (length, 6)."""
    products = (spectra @ fft.rfft(values, axis=0).conj()[:, :, None])[:, :, 0].conj()
    return np.asarray(fft.irfft(products, len(values), axis=0))


def lost_detail(corrected: Array, brain: Mask, spacing_mm: Array) -> float:
    """The share of a fine band's amplitude that the worst direction lacks, against the median.

    NaN if the voxels are too large to hold all bands.
    """
    if 2 * spacing_mm.max() * _BAND_EDGES[-1] > 1:
        return np.nan
    core = erode(np.ascontiguousarray(brain[::2, ::2, ::2]), _RIM_MM, 2 * spacing_mm)
    if not core.any():
        return np.nan
    window = rescale(gaussian(core, _FADE_SIGMA_MM, 2 * spacing_mm), brain.shape)
    spectrum = windowed_spectrum(corrected / np.abs(corrected).max(), window)
    coarse, *fine = (
        (weights * np.abs(spectrum[band]) ** 2).sum(axis=1)
        for band, weights in cones(brain.shape, spacing_mm, _BAND_EDGES, _CONE_COSINE)
    )
    kept = np.array(fine) / coarse
    return float(1 - np.sqrt((kept.min(axis=1) / np.median(kept, axis=1)).min()))
