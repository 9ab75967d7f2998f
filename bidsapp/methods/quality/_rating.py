"""Measure noise, bias and motion inside the tissue, since the background may be defaced."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bidsapp.checks import Finding
from bidsapp.checks.quality import (
    BLURRED,
    LOW_QUALITY,
    MOTION,
    MOTION_NOT_RATED,
    NOISY,
    effective_ncr,
)
from bidsapp.compute.arrays import Array, Mask, as_float32
from bidsapp.methods._errors import UnusableImageError
from bidsapp.methods.quality import _scale as scale
from bidsapp.methods.quality._motion import lost_detail, ripple_sd
from bidsapp.volume.filters import box_mean, weighted_gaussian
from bidsapp.volume.grid import bounding_box
from bidsapp.volume.morphology import shrink_one_voxel

_FEWEST_VOXELS = 100
# Wide enough to remove noise, and narrow against any bias field.
_BIAS_SIGMA_MM = 4.0


@dataclass(frozen=True, kw_only=True)
class QualityResult:
    """Ratings of the input image, not of its segmentation.

    Attributes
    ----------
    ncr, icr : float
        Noise and inhomogeneity, each over the smaller contrast between neighbouring tissues.
    res_mm : float
        The root mean square of the voxel's edges.
    noise_rps, bias_rps, resolution_rps : float
        Rating points for these three, from 100 (best) to 0.
    noise_1mm_rps : float
        The noise rating for voxels of 1 mm³. Averaging a scan into larger ones leaves it alone.
    iqr_rps : float
        The overall rating, from noise and resolution.
    grade : str
        `iqr_rps` as a letter from ``"A+"`` to ``"F"``.
    ripple : float or None
        The ghosts and the ringing in WM, over the same contrast.
    blur : float or None
        The share of fine detail that is lost in the worst direction. None if a voxel edge exceeds
        1.67 mm.
    motion_rps : float or None
        The lower of the ratings for these two. None if there is too little WM for either.
    """

    ncr: float
    icr: float
    res_mm: float
    noise_rps: float
    noise_1mm_rps: float
    bias_rps: float
    resolution_rps: float
    iqr_rps: float
    grade: str
    findings: tuple[Finding, ...]
    ripple: float | None
    blur: float | None
    motion_rps: float | None


def rate_quality(
    image: Array,
    corrected: Array,
    *,
    gm: Array,
    wm: Array,
    csf: Array,
    spacing_mm: Sequence[float] | Array,
) -> QualityResult:
    """Rate a T1-weighted image (Dahnke 2018, chapter 6).

    After `segment_tissue`, the arguments are its result's ``rating_inputs``.

    Parameters
    ----------
    image : (X, Y, Z) ndarray
        As acquired: neither denoised nor interpolated.
    corrected : (X, Y, Z) ndarray
        The same after bias correction.
    gm, wm, csf : (X, Y, Z) ndarray
        Tissue fractions, 0 outside the brain.
    spacing_mm : three floats
        The voxel size along each axis.

    Raises
    ------
    UnusableImageError
        If there is too little pure tissue, or no T1 contrast.
    """
    shapes = {np.shape(array) for array in (image, corrected, gm, wm, csf)}
    if len(shapes) > 1 or np.ndim(image) != 3:
        raise ValueError(f"All five images must have one 3-D shape, got {sorted(shapes)}.")
    spacing_mm = np.asarray(spacing_mm, float)
    box = bounding_box(gm + wm + csf > 0, 1) if np.any(wm > 0) else np.s_[0:, 0:, 0:]
    whole = _finite(corrected)
    image, corrected, gm, wm, csf = (as_float32(a[box]) for a in (image, whole, gm, wm, csf))
    label = (csf + 2 * gm + 3 * wm) * np.isfinite(image)
    image = _finite(image)

    pure_wm = shrink_one_voxel(label > 2.1) & (label > 2.9)
    pure_gm = gm > 0.9
    pure_csf = shrink_one_voxel((label > 0.1) & (label < 1.9)) & (np.abs(label - 1) < 0.1)
    if min(pure_wm.sum(), pure_gm.sum()) < _FEWEST_VOXELS:
        raise UnusableImageError("There is too little pure GM or WM to rate the image.")
    wm_mean, gm_mean = float(corrected[pure_wm].mean()), float(corrected[pure_gm].mean())
    contrast = wm_mean - gm_mean
    if pure_csf.any():
        contrast = min(contrast, gm_mean - float(corrected[pure_csf].mean()))
    if not contrast > 0:
        raise UnusableImageError("The image has no T1 contrast, so it cannot be rated.")

    # The smaller of the two keeps the mottled WM of old age from counting as noise.
    noise = _local_sd(corrected, pure_wm)
    # CSF that was blanked or clipped has lost its noise.
    if pure_csf.sum() >= _FEWEST_VOXELS and (image[pure_csf] == image.min()).mean() < 0.05:
        noise = min(noise, _local_sd(corrected, pure_csf))
    smooth = weighted_gaussian(image, pure_wm, _BIAS_SIGMA_MM, spacing_mm)[pure_wm]
    inhomogeneity = float(smooth.std() * abs(wm_mean / smooth.mean()))
    return _rate(
        spacing_mm,
        ncr=noise / contrast,
        icr=inhomogeneity / contrast,
        ripple=ripple_sd(whole, box, wm, spacing_mm) / contrast,
        blur=lost_detail(corrected, label > 0.5, spacing_mm),
    )


def _finite(image: Array) -> Array:
    return as_float32(np.where(np.isfinite(image), image, 0))


def _local_sd(image: Array, mask: Mask) -> float:
    """The mean SD among the mask's voxels in 5 x 5 x 5 windows."""
    centred = (image - image[mask].mean()) * mask
    share, total, squares = (box_mean(a, 2)[mask] for a in (mask, centred, centred**2))
    count = np.round(share * 125)
    variance = np.maximum(squares / share - (total / share) ** 2, 0)
    several = count > 2
    if not several.any():
        return float(image[mask].std())
    return float(np.sqrt(variance[several] * count[several] / (count[several] - 1)).mean())


def _rate(
    spacing_mm: Array, *, ncr: float, icr: float, ripple: float, blur: float
) -> QualityResult:
    """Turn the measures into ratings and findings. A `ripple` or `blur` of NaN does not count."""
    res_mm = float(np.sqrt(np.mean(spacing_mm**2)))
    noise_rps = scale.rating_points(ncr, scale.NCR_ANCHORS)
    resolution_rps = scale.rating_points(res_mm, scale.RES_ANCHORS_MM)
    iqr_rps = scale.overall_points(noise_rps, resolution_rps)
    findings: list[Finding] = []
    if LOW_QUALITY.fails(iqr_rps):
        cause = "noise or motion" if noise_rps < resolution_rps else "the size of its voxels"
        findings.append(LOW_QUALITY.finding(iqr_rps, grade=scale.letter(iqr_rps), cause=cause))
    elif NOISY.fails(effective_ncr(ncr, res_mm)):
        findings.append(NOISY.finding(ncr=ncr))
    findings += [*MOTION.test(ripple), *BLURRED.test(blur)]
    if np.isnan(ripple):
        findings.append(MOTION_NOT_RATED.finding())
    ripple_rps = scale.rating_points(ripple, scale.RIPPLE_ANCHORS)
    blur_rps = scale.rating_points(blur, scale.BLUR_ANCHORS)
    return QualityResult(
        ncr=ncr,
        icr=icr,
        res_mm=res_mm,
        noise_rps=noise_rps,
        # The mean of n voxels has their noise over the root of n.
        noise_1mm_rps=scale.rating_points(ncr * np.sqrt(spacing_mm.prod()), scale.NCR_ANCHORS),
        bias_rps=scale.rating_points(icr, scale.ICR_ANCHORS),
        resolution_rps=resolution_rps,
        iqr_rps=iqr_rps,
        grade=scale.letter(iqr_rps),
        findings=tuple(findings),
        ripple=_or_none(ripple),
        blur=_or_none(blur),
        motion_rps=_or_none(np.fmin(ripple_rps, blur_rps)),
    )


def _or_none(value: float) -> float | None:
    return None if np.isnan(value) else float(value)
