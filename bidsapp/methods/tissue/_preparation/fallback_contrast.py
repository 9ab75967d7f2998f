"""Turn a T2w or a PDw into the T1w that the other steps expect (Dahnke 2018, section 5.2)."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from bidsapp.atlas import aseg
from bidsapp.atlas.template import Template, load_template
from bidsapp.checks import Finding
from bidsapp.checks.tissue import NO_T1W
from bidsapp.compute.arrays import Array, as_float32
from bidsapp.methods._errors import UnusableImageError
from bidsapp.methods.tissue._checks import require_brain, require_unclipped
from bidsapp.methods.tissue._intensity.bias import (
    AFFINE_RIM_MM,
    STIFFEST_MM,
    refine_bias,
    rough_bias,
)
from bidsapp.methods.tissue._intensity.tissue_scale import PURE_CSF, PURE_GM, PURE_WM, TissueLevels
from bidsapp.methods.tissue._preparation.input import WorkingGrid, prepare
from bidsapp.methods.tissue._preparation.locate import locate_brain
from bidsapp.methods.tissue._spaces.registration import Priors
from bidsapp.registration.affine import AffineFit
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Volume, transform_points
from bidsapp.volume.morphology import grow_one_voxel
from bidsapp.volume.orientation import from_ras_order
from bidsapp.volume.resample import Sampler


class _Contrast(NamedTuple):
    """The usual brightness of CSF, GM and WM on the scale of the search for the brain. To the
    `power`, the image has about a T1w's contrast, and its bias is still a factor."""

    brightness: tuple[float, float, float]
    power: int


FALLBACK_CONTRASTS = {
    "T2w": _Contrast(brightness=(1.5, 0.9, 0.67), power=-1),
    "PDw": _Contrast(brightness=(1.0, 0.9, 0.75), power=-2),
}
_CROP_MARGIN_MM = 13.0
# Noise would lower the levels of an image that is turned over.
_LEVELS_SIGMA_MM = 0.6
# The field of the default strength
_STIFFNESS_MM = 5.0
# As shares of WM. Each tissue must be this much brighter than the last.
_LEAST_STEP = 0.04
# An ordinary T1w's CSF, GM and WM
_T1W_LEVELS = (0.25, 0.68, 1.0)
# As a share of WM. What is darker is bone or air.
_BONE = 0.35
# As a share of WM. What is darker is no brain.
_DARKEST_TISSUE = 0.6
# Deeper in the template, what is that dark is iron or a vessel.
_SKULL_ZONE_MM = 8.0


@dataclass(frozen=True, eq=False)
class SyntheticT1w:
    """A T2w or a PDw with the intensities of a T1w.

    On the scan's grid: `t1w` has no bias, and the scan over `field` has none either.
    """

    t1w: Array
    field: Array
    finding: Finding


def as_t1w(image: Array, voxel_to_world: Array, contrast: str) -> SyntheticT1w:
    """Remove the bias of a "T2w" or a "PDw", and map its tissues' levels to a T1w's.

    An image without that `contrast` is an `UnusableImageError`.
    """
    with threadpool_limits(1, user_api="blas"):
        head, template = prepare(image, voxel_to_world), load_template()
        pose = locate_by_contrast(head.volume, template, contrast)
        require_brain(pose, head.volume.grid, template, contrast)
        require_unclipped(head, template, pose.fixed_to_moving)
        outline_mm = transform_points(pose.fixed_to_moving, template.outline_mm)
        working = WorkingGrid.around(head.volume.grid, outline_mm, _CROP_MARGIN_MM)
        cropped = Volume(working.refine(working.reduce(head.volume.data)), working.grid)
        priors = Priors(template, Sampler(working.grid, np.linalg.inv(pose.fixed_to_moving)))
        field, levels = _fit_field(cropped, priors, FALLBACK_CONTRASTS[contrast].power)
    if not levels.csf - _LEAST_STEP > levels.gm > levels.wm + _LEAST_STEP:
        raise UnusableImageError(
            f"With WM at 1, GM is {levels.gm:.2f} and CSF {levels.csf:.2f}, where each should be "
            f"clearly brighter than the last in a {contrast}. It cannot stand in for a T1w."
        )
    to_native = Sampler(head.volume.grid)
    field = to_native.linear(Volume(field, working.grid), outside=None)
    depth_mm = to_native.linear(Volume(priors.depth_mm, working.grid), outside=-_CROP_MARGIN_MM)
    corrected = head.volume.data / field
    t1w = _turned_over(corrected, levels, depth_mm)
    # Iron makes the pallidum, the red nucleus and the dentate as dark as a vessel.
    has_iron = priors.mixed_tissue | aseg.is_in(priors.labels, aseg.CEREBELLAR_WM)
    is_iron = (to_native.linear(Volume(has_iron, working.grid)) > 0.5) & (corrected < levels.wm)
    t1w[is_iron] = np.maximum(t1w[is_iron], _T1W_LEVELS[2])
    field /= np.median(field[depth_mm > 0])
    t1w, field = (from_ras_order(data, head.source_grid) for data in (t1w, field))
    return SyntheticT1w(t1w, field, NO_T1W.finding(contrast=contrast))


def locate_by_contrast(head: Volume, template: Template, contrast: str) -> AffineFit:
    """Locate the brain with the template painted as a T2w or a PDw, or else as the T1w it is."""
    if contrast in FALLBACK_CONTRASTS:
        tissues = (PURE_CSF, PURE_GM, PURE_WM)
        painted = np.interp(template.t1, tissues, FALLBACK_CONTRASTS[contrast].brightness)
        template = replace(template, t1=as_float32(PURE_WM * painted))
    return locate_brain(head, template)


def _fit_field(image: Volume, priors: Priors, power: int) -> tuple[Array, TissueLevels]:
    """Fit the bias field and the tissues' levels. The image over the field has WM at 1."""
    inner = priors.depth_mm > AFFINE_RIM_MM
    smooth = gaussian(image.data, _LEVELS_SIGMA_MM, image.grid.spacing_mm)
    usual = np.float32(np.median(smooth[inner]))
    if not usual > 0:
        raise UnusableImageError("The image is black where its brain should be.")
    turned = Volume(as_float32(np.maximum(smooth / usual, _BONE / 2) ** power), image.grid)
    bias = rough_bias(turned, priors)
    for stiffness_mm in (STIFFEST_MM, _STIFFNESS_MM):
        bias, levels = refine_bias(turned, bias, inner, priors, stiffness_mm)
    # Outside the brain the field is a guess.
    bias = bias.clip(bias[inner].min(), bias[inner].max())
    field, (csf, gm, wm) = usual * bias ** (1 / power), (level ** (1 / power) for level in levels)
    # That level of CSF is its very brightest. Flow and thick slices keep most of it from that, and
    # the sulci's more than that of wide ventricles.
    around = (smooth / field)[priors.depth_mm > 0]
    fluid = around[around > (csf + gm) / 2]
    return field, TissueLevels(float(np.median(fluid)) if fluid.size else csf, gm, wm)


def _turned_over(image: Array, levels: TissueLevels, depth_mm: Array) -> Array:
    """Map the intensities to a T1w's.

    Linear between the tissues, so that mixed voxels keep their shares. Bone stays dark.
    """
    csf, gm, wm = _T1W_LEVELS
    peak = max(levels.wm - (levels.gm - levels.wm) / 2, _DARKEST_TISSUE)
    beyond = wm + (wm - gm) * (levels.wm - peak) / (levels.gm - levels.wm)
    knots = (0, _BONE, peak, levels.wm, levels.gm, levels.csf, levels.csf + levels.csf - levels.gm)
    values = (0, csf / 3, beyond, wm, gm, csf, csf / 2)
    t1w = as_float32(np.interp(image, np.array(knots), np.array(values)))
    # From CSF to bone, the blur passes through the levels of GM and WM.
    rim = grow_one_voxel(image < _DARKEST_TISSUE) & (np.abs(depth_mm) < _SKULL_ZONE_MM)
    t1w[rim] = np.minimum(t1w[rim], csf * image[rim])
    return t1w
