"""Take dura and vessels out of GM where a T2w or a FLAIR shows them."""

import numpy as np

from bidsapp.compute.arrays import Array, as_float32
from bidsapp.methods.tissue._contrasts.companions import Companion
from bidsapp.methods.tissue._intensity.tissue_scale import GM_WM_BORDER, PURE_CSF, split_label
from bidsapp.methods.tissue._spaces.priors import Priors
from bidsapp.methods.tissue._structures.compartments import atlas_borders
from bidsapp.volume.filters import gaussian
from bidsapp.volume.local_average import local_average
from bidsapp.volume.morphology import dilate

# Dura and large vessels lie this near to the brain's surface, the falx or the tentorium.
_SURFACE_ZONE_MM, _FOLD_ZONE_MM = 6.0, 3.0
# Myelinated cortex is dark too, so none is taken this near to WM.
_SURE_CORTEX_MM = 1.5
# Iron darkens the motor and the visual cortex, so the level of GM is a local one.
_LEVEL_SIGMA_MM, _PURE_SHARE = 10.0, 0.8
# Of the signal that the tissue alone would give. Below the first, a voxel holds no cortex, and
# above the second all of it, which leaves room for noise and a slight misregistration.
_NO_CORTEX_SHARE, _ALL_CORTEX_SHARE = 0.5, 0.75
_TINY = 1e-3


def without_dura(label: Array, companion: Companion, priors: Priors) -> Array:
    """CSF can only add signal, so a voxel that is too dark for its GM holds something else."""
    spacing_mm, image = priors.spacing_mm, companion.image
    gm, wm = split_label(label)
    gm_share, wm_share = (gaussian(share, companion.blur_mm, spacing_mm) for share in (gm, wm))
    pure, usual = as_float32(companion.seen & (gm_share > _PURE_SHARE)), float(companion.levels.gm)
    # In a T2w, CSF brightens the cortex unevenly. That must not raise what is expected of it.
    level = local_average(image, pure, priors.sampler.target, _LEVEL_SIGMA_MM, usual)
    shown = image / np.maximum(np.minimum(level, usual) * gm_share + wm_share, _TINY)
    kept = np.clip((shown - _NO_CORTEX_SHARE) / (_ALL_CORTEX_SHARE - _NO_CORTEX_SHARE), 0, 1)

    zone = (priors.depth_mm < _SURFACE_ZONE_MM) | atlas_borders(priors, _FOLD_ZONE_MM)
    zone &= companion.seen & (gm > 0) & ~priors.mixed_tissue
    zone &= ~dilate(label > GM_WM_BORDER, _SURE_CORTEX_MM, spacing_mm)
    return np.where(zone, PURE_CSF + (label - PURE_CSF) * kept, label)
