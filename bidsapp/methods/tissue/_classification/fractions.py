"""From the label map to GM and WM, with what each contrast adds: lesions and dura."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bidsapp.compute.arrays import Array, Mask
from bidsapp.compute.threads import run_parallel
from bidsapp.methods.tissue._classification.white_matter import (
    find_hyperintensities,
    find_wm_csf_partial_volume,
    tissue_fractions,
)
from bidsapp.methods.tissue._contrasts.companions import FLAIR, T2W, CompanionFit
from bidsapp.methods.tissue._contrasts.dura import without_dura
from bidsapp.methods.tissue._contrasts.lesions import find_lesions
from bidsapp.methods.tissue._intensity.tissue_scale import PURE_CSF, PURE_WM
from bidsapp.methods.tissue._spaces.priors import Priors
from bidsapp.methods.tissue._structures.ventricles import find_ventricles

# A partial-volume rim is as wide as a voxel. In thick slices it would swallow whole structures.
_WIDEST_BLUR_MM = 3.0


class Fractions(NamedTuple):
    """`lesions` are those that are reported. `filled` are a FLAIR's with their rims, which are WM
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
