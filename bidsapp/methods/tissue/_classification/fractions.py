"""Split the label map into fractions of GM and WM, with what a FLAIR or a T2w adds.

Two kinds of voxels have the intensity of GM and are none: lesions of WM, and the partial volume of
WM and CSF.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.compute.arrays import Array, Mask
from bidsapp.compute.threads import run_parallel
from bidsapp.methods.tissue._classification.cleanup import without_dura
from bidsapp.methods.tissue._contrasts.companions import FLAIR, T2W, CompanionFit
from bidsapp.methods.tissue._contrasts.lesions import find_lesions
from bidsapp.methods.tissue._intensity.tissue_scale import (
    CSF_GM_BORDER,
    GM_WM_BORDER,
    PURE_CSF,
    PURE_WM,
    split_label,
)
from bidsapp.methods.tissue._spaces.registration import Priors
from bidsapp.methods.tissue._structures.ventricles import find_ventricles
from bidsapp.volume.growing import grow_regions
from bidsapp.volume.morphology import components, dilate, grow_one_voxel

# A partial-volume rim is as wide as a voxel. In thick slices it would swallow whole structures.
_WIDEST_BLUR_MM = 3.0

# No lesion is sought this near to the atlas's nuclei, whose borders may be off.
_NUCLEUS_SLACK_MM = 2.0
# The claustrum lies this near to the putamen, and the atlas calls it WM.
_CLAUSTRUM_MM = 5.0
# Cortex reaches at most this far beyond where the template or a sulcus vouches for it.
_CORTEX_REACH_MM = 5.0
# Smaller spots are perivascular spaces or noise.
_SMALLEST_LESION_ML = 0.008
# A spot with this share of its voxels against the cortex merely continues it: it is the floor of a
# sulcus that the template lacks.
_SULCUS_TOUCHING_SHARE = 0.1
# A lesion's blurred rim belongs to it as far as it is clearly darker than WM.
_LESION_RIM_LABEL = 2.7

# Times the blur's width: a little more than 1, so that the next voxel is reached for certain.
_PARTIAL_VOLUME_REACH_BLURS = 1.2
# The atlas's brainstem is widened to take in its blurred wall.
_BRAINSTEM_SLACK_MM = 1.5
# Its GM is widened to be safe from that.
_GM_SLACK_MM = 1.0


class Fractions(NamedTuple):
    """The label map, its partial volumes of GM and WM, and the lesions.

    `lesions` are those that are reported. `filled` are a FLAIR's with their rims, which are WM
    in `label` too. `as_wm` adds the T1w's dark spots, whether the FLAIR shows them or not.

    `dark_voxels` is the size of the spots that the T1w alone shows, whatever else was used.
    """

    label: Array
    gm: Array
    wm: Array
    lesions: Mask
    filled: Mask
    as_wm: Mask
    dark_voxels: float


def find_fractions(
    label: Array,
    fits: Mapping[str, CompanionFit],
    priors: Priors,
    voxel_mm: Array,
    *,
    cleans: bool,
    hyperintensities: str,
) -> Fractions:
    """Split a label map into GM and WM, without the dura and with the lesions that are seen."""
    used = {name: fit.companion for name, fit in fits.items() if not fit.refusal}
    # Dura can be as bright as cortex in a FLAIR, so a T2w is the better witness.
    if cleans and (witness := used.get(T2W) or used.get(FLAIR)):
        label = without_dura(label, witness, priors)
    fluid, filled = find_ventricles(label, priors), np.zeros(label.shape, bool)
    unfilled, whole_fluid, nowhere = label, fluid, filled
    if flair := None if hyperintensities == "off" else used.get(FLAIR):
        bright, filled = find_lesions(flair, label, fluid, priors)
        label, fluid = np.where(filled, np.float32(PURE_WM), label), fluid * ~filled
    blur_mm = min(float(voxel_mm.max()), _WIDEST_BLUR_MM)
    dark, wm_csf = run_parallel(
        lambda: find_hyperintensities(label, fluid, priors, blur_mm),
        lambda: find_wm_csf_partial_volume(label, fluid, priors, blur_mm),
    )
    if hyperintensities == "off":
        dark = nowhere
    lesions = bright | (dark & ~flair.seen) if flair else dark
    counted, whitened = (unfilled, nowhere) if hyperintensities == "registration" else (label, dark)
    alone = find_hyperintensities(unfilled, whole_fluid, priors, blur_mm) if filled.any() else dark
    dark_voxels = float(np.clip(unfilled[alone] - PURE_CSF, 0, 1).sum(dtype=float))
    gm, wm = tissue_fractions(counted, whitened, wm_csf)
    return Fractions(label, gm, wm, lesions, filled, dark | filled, dark_voxels)


def find_hyperintensities(label: Array, fluid: Array, priors: Priors, blur_mm: float) -> Mask:
    """Find hyperintensities, which are dark on a T1w: like GM, but neither cortex nor nucleus.

    `fluid` is the result of `find_ventricles`, and `blur_mm` the width of a partial-volume rim.
    """
    spacing_mm = priors.spacing_mm
    rim = dilate(aseg.is_in(fluid, aseg.VENTRICLES), blur_mm + 0.5, spacing_mm)
    nuclei = priors.near((*aseg.NUCLEI, *aseg.CHOROID_PLEXUS), _NUCLEUS_SLACK_MM)
    nuclei |= priors.near(aseg.PUTAMEN, _CLAUSTRUM_MM)
    dark = (label > 0) & (label < GM_WM_BORDER) & ~rim & ~nuclei
    cortex_seeds = dark & ((priors.gm > 0.5) | aseg.is_in(priors.labels, (0, *aseg.CORTEX)))
    step = np.ones(label.shape, np.float32)
    cortex = grow_regions(cortex_seeds, dark, spacing_mm, step, max_cost=_CORTEX_REACH_MM) > 0
    in_wm = aseg.is_in(priors.labels, (*aseg.CEREBRAL_WM, *aseg.LATERAL_VENTRICLE))
    numbers, sizes = components(dark & ~cortex & in_wm & (label > CSF_GM_BORDER))
    touching = np.bincount(numbers[grow_one_voxel(cortex)], minlength=sizes.size)
    large = sizes * priors.sampler.target.voxel_ml >= _SMALLEST_LESION_ML
    keep = large & (touching < _SULCUS_TOUCHING_SHARE * sizes)
    with_rim = dilate(keep[numbers], blur_mm + 0.5, spacing_mm)
    return np.asarray(with_rim & (label > CSF_GM_BORDER) & (label < _LESION_RIM_LABEL) & ~cortex)


def find_wm_csf_partial_volume(label: Array, fluid: Array, priors: Priors, blur_mm: float) -> Mask:
    """Find the walls of the ventricles and the brainstem, where WM meets CSF with no GM between."""
    spacing_mm, reach_mm = priors.spacing_mm, _PARTIAL_VOLUME_REACH_BLURS * blur_mm
    wall = dilate(aseg.is_in(fluid, aseg.LATERAL_VENTRICLE), reach_mm, spacing_mm)
    stem = dilate(fluid > 0, reach_mm, spacing_mm)
    stem &= priors.near((aseg.BRAINSTEM,), _BRAINSTEM_SLACK_MM)
    grey = priors.near((*aseg.NUCLEI, *aseg.CORTEX, *aseg.CEREBELLAR_CORTEX), _GM_SLACK_MM)
    beside_wm = dilate(label > GM_WM_BORDER, reach_mm, spacing_mm)
    return np.asarray((wall | stem) & beside_wm & ~grey & (label > PURE_CSF))


def tissue_fractions(label: Array, lesions: Mask, wm_csf: Mask) -> tuple[Array, Array]:
    """The GM and WM fractions of a label map. Lesions count as WM."""
    gm, wm = split_label(label)
    wm[wm_csf] = (label[wm_csf] - PURE_CSF) / 2
    wm[lesions] = np.maximum(wm[lesions], np.clip(label[lesions] - PURE_CSF, 0, 1))
    gm[wm_csf | lesions] = 0
    return gm, wm
