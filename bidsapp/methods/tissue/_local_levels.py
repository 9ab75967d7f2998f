"""Local adaptive segmentation: tissue intensities that vary by region.

Myelin and iron brighten the motor and visual cortex and the nuclei. With global levels these
would be taken for WM.
"""

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.methods.tissue._intensity import Levels, flatness, to_tissue_scale
from bidsapp.methods.tissue._priors import Priors
from bidsapp.volume.arrays import Array, Mask
from bidsapp.volume.distance import distance_mm
from bidsapp.volume.filters import gaussian, weighted_gaussian
from bidsapp.volume.grid import Volume
from bidsapp.volume.local_average import local_average
from bidsapp.volume.morphology import shrink_one_voxel

# The two banks of the central sulcus differ in myelin, so the level of GM follows closely.
_WM_SIGMA_MM, _GM_SIGMA_MM, _CSF_SIGMA_MM = 5.0, 2.5, 20.0
# Tissue this far from the centre of a CSF voxel is cortex, however bright; deeper, it may be WM.
_CORTEX_FROM_MM, _CORTEX_TO_MM, _WM_FROM_MM = 1.2, 2.5, 3.5
# The share of the global contrast that is left where cortex is brightest.
_LEAST_CONTRAST = 0.18
# A nucleus is at most this far from GM towards WM, which leaves the two a contrast.
_BRIGHTEST_NUCLEUS = 0.3


def adapt_locally(
    corrected: Volume, levels: Levels, tissue: Mask, priors: Priors, strength: float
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

    pure_csf = shrink_one_voxel((priors.depth_mm > 5) & (scaled < 1.25))
    csf = follow(levels.csf, flat * pure_csf, _CSF_SIGMA_MM)
    depth_mm = distance_mm(scaled < 1.3, grid.spacing_mm)
    pure_wm = shrink_one_voxel(plain & (scaled > 2.6) & (scaled < 3.5)) & (depth_mm > _WM_FROM_MM)
    wm = follow(levels.wm, flat * pure_wm, _WM_SIGMA_MM)
    brightest_gm = wm - _LEAST_CONTRAST * (levels.wm - levels.gm)

    # The outer cortex, found by its depth alone, says which intensities the whole cortex has.
    trust = flat * plain * np.minimum(5 * priors.gm, 1)
    outer = (depth_mm > _CORTEX_FROM_MM) & (depth_mm < _CORTEX_TO_MM) & (scaled < 3)
    gm = np.minimum(follow(levels.gm, trust * outer, _GM_SIGMA_MM), brightest_gm)
    cortex = (image > gm - 0.4 * (gm - csf)) & (image < gm + 0.4 * (wm - gm))
    gm = follow(levels.gm, trust * cortex, _GM_SIGMA_MM)

    nuclei = aseg.is_in(
        priors.labels, (*aseg.THALAMUS, *aseg.CAUDATE, *aseg.PUTAMEN, *aseg.PALLIDUM)
    )
    own = weighted_gaussian(image, nuclei & (scaled > 1.8), 3.0, grid.spacing_mm)
    excess = np.clip(own - gm, 0, _BRIGHTEST_NUCLEUS * (wm - gm))
    gm += blend * excess * gaussian(nuclei, 1.0, grid.spacing_mm)

    gm = np.minimum(gm, brightest_gm)
    return to_tissue_scale(
        image, Levels(np.minimum(csf, gm - 0.4 * (levels.gm - levels.csf)), gm, wm)
    )
