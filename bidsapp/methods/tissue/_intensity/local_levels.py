"""Local adaptive segmentation: tissue intensities that vary by region.

Myelin and iron brighten the motor and visual cortex and the nuclei. With global levels these
would be taken for WM.
"""

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods.tissue._intensity.tissue_scale import (
    PURE_WM,
    TissueLevels,
    flatness,
    to_tissue_scale,
)
from bidsapp.methods.tissue._spaces.registration import Priors
from bidsapp.volume.distance import distance_mm
from bidsapp.volume.filters import gaussian, weighted_gaussian
from bidsapp.volume.grid import Volume
from bidsapp.volume.morphology import shrink_one_voxel
from bidsapp.volume.smooth_field import local_average

# The two banks of the central sulcus differ in myelin, so the level of GM follows closely.
_WM_SIGMA_MM = 5.0
_GM_SIGMA_MM = 2.5
_CSF_SIGMA_MM = 20.0
# Levels are on the global tissue scale. Pure CSF lies below this one.
_BRIGHTEST_PURE_CSF = 1.25
# It also lies too deep to be bone.
_CSF_DEPTH_MM = 5
# Pure WM lies between these: darker is mixed with GM, and brighter is a vessel.
_DARKEST_PURE_WM = 2.6
_BRIGHTEST_PURE_WM = 3.5

# Depth in the tissue is counted from the voxels below this level, which are mostly CSF.
_SULCUS_LEVEL = 1.3
# Tissue this far from the centre of a CSF voxel is cortex, however bright.
_CORTEX_FROM_MM = 1.2
_CORTEX_TO_MM = 2.5
# Deeper, it may be WM.
_WM_FROM_MM = 3.5
# Gyri differ from the template's, so a prior of a fifth is enough to count fully as cortex.
_TRUST_PER_GM_PRIOR = 5
# Cortex reaches this share of the way to CSF and to WM, short of the voxels that are half mixed.
_CORTEX_RANGE_SHARE = 0.4
# The share of the global contrast that is left where cortex is brightest
_LEAST_GM_WM_CONTRAST = 0.18
# The same where CSF is brightest
_LEAST_CSF_GM_CONTRAST = 0.4

# A nucleus's level is a mean over this width.
_NUCLEUS_SIGMA_MM = 3.0
# It leaves out the darker voxels at the ventricle.
_DARKEST_NUCLEUS = 1.8
# It fades out at the atlas's border, so as to leave no step in the image.
_NUCLEUS_EDGE_SIGMA_MM = 1.0
# A nucleus is at most this far from GM towards WM, which leaves the two a contrast.
_BRIGHTEST_NUCLEUS = 0.3


def adapt_locally(
    corrected: Volume, levels: TissueLevels, tissue: Mask, priors: Priors, strength: float
) -> Array:
    """Bring a bias-corrected image to the tissue scale through local CSF, GM and WM levels."""
    image, grid = corrected.data, corrected.grid
    scaled = to_tissue_scale(image, levels)
    if strength == 0:
        return scaled
    blend = min(2 * strength, 1)
    flat = flatness(image, tissue, grid.spacing_mm)
    plain = tissue & ~priors.mixed_tissue

    def follow(level: float | Array, weight: Array, sigma_mm: float) -> Array:
        local = local_average(image, weight, grid, sigma_mm, float(level))
        return np.asarray(level + blend * (local - level))

    pure_csf = shrink_one_voxel((priors.depth_mm > _CSF_DEPTH_MM) & (scaled < _BRIGHTEST_PURE_CSF))
    csf = follow(levels.csf, flat * pure_csf, _CSF_SIGMA_MM)
    depth_mm = distance_mm(scaled < _SULCUS_LEVEL, grid.spacing_mm)
    white = plain & (scaled > _DARKEST_PURE_WM) & (scaled < _BRIGHTEST_PURE_WM)
    pure_wm = shrink_one_voxel(white) & (depth_mm > _WM_FROM_MM)
    wm = follow(levels.wm, flat * pure_wm, _WM_SIGMA_MM)
    brightest_gm = wm - _LEAST_GM_WM_CONTRAST * (levels.wm - levels.gm)

    # The outer cortex, found by its depth alone, says which intensities the whole cortex has.
    trust = flat * plain * np.minimum(_TRUST_PER_GM_PRIOR * priors.gm, 1)
    outer = (depth_mm > _CORTEX_FROM_MM) & (depth_mm < _CORTEX_TO_MM) & (scaled < PURE_WM)
    gm = np.minimum(follow(levels.gm, trust * outer, _GM_SIGMA_MM), brightest_gm)
    cortex = image > gm - _CORTEX_RANGE_SHARE * (gm - csf)
    cortex &= image < gm + _CORTEX_RANGE_SHARE * (wm - gm)
    gm = follow(levels.gm, trust * cortex, _GM_SIGMA_MM)

    nuclei = aseg.is_in(
        priors.labels, (*aseg.THALAMUS, *aseg.CAUDATE, *aseg.PUTAMEN, *aseg.PALLIDUM)
    )
    solid = nuclei & (scaled > _DARKEST_NUCLEUS)
    nucleus_level = weighted_gaussian(image, solid, _NUCLEUS_SIGMA_MM, grid.spacing_mm)
    excess = np.clip(nucleus_level - gm, 0, _BRIGHTEST_NUCLEUS * (wm - gm))
    gm += blend * excess * gaussian(nuclei, _NUCLEUS_EDGE_SIGMA_MM, grid.spacing_mm)

    gm = np.minimum(gm, brightest_gm)
    csf = np.minimum(csf, gm - _LEAST_CSF_GM_CONTRAST * (levels.gm - levels.csf))
    return to_tissue_scale(image, TissueLevels(csf, gm, wm))
