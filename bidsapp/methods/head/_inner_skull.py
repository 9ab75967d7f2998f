"""The inner skull: the first step down to bone outside the brain mask.

As in Burkhardt 2000, it starts from the intracranial mask and is seen on the PDw, where CSF is
bright. On rays without one, the T1w's faint step from CSF to bone has to serve. Costs are in the
unit of `_pipeline`: a clear edge gains 1.
"""

import numpy as np

from bidsapp.compute.arrays import Array
from bidsapp.methods.head._rays import STEP_MM, best_radii, edge_strength, settle
from bidsapp.methods.head._scene import BASE_COST_PER_MM2, THINNEST_SKIN_MM, Scene

# From the brain mask to the bone: dura, and at most a venous sinus, of which a third is usual.
_DURA_MM = 0.5
_SINUS_MM = 8.0
_USUAL_SINUS_MM = _SINUS_MM / 3
# Candidates begin inside the mask, which may have leaked into bone.
_FIRST_OFFSET_MM = -4
# They end far enough beyond the widest sinus for an edge to show there.
_LAST_OFFSET_MM = _SINUS_MM + 2

# Just 2 mm of bone inside a candidate outweigh any edge, so a later, stronger one cannot win.
_COST_PER_BONE_MM = 0.6
# Bone counts from here on. Deeper in the mask, what is dark is the CSF of a sulcus.
_BONE_FROM_OFFSET_MM = -1
# Marrow begins at this level of the T1w, on which muscle is 1, and counts fully 0.5 above it.
_FAT_LEVEL = 1.1

# The pull to the usual place. An edge on the PDw is trusted nearly anywhere, but one on the T1w
# may be noise: 7 mm off, it has lost all its gain.
_PDW_COST_PER_MM2 = 0.003
_T1W_COST_PER_MM2 = 0.02
# The sagittal sinus varies in width, so the pull is weaker there by this share.
_SINUS_RELIEF_SHARE = 0.6

# On a T1w, the step from cortex to CSF is stronger than that to bone, and lies inside the mask.
_COST_PER_MM_IN_MASK = 0.15

# The vault needs room for the thinnest skin and as much bone.
_ROOM_MM = 2 * THINNEST_SKIN_MM
# Each millimetre that it lacks costs 1, up to this many.
_MOST_LACKING_MM = 2

# The levels on both sides of an edge are read this near to it.
_STEP_RANGE_MM = 2.5
# A fainter step is not stretched further, or noise would be too.
_LEAST_STEP = 0.4
# A table that looks brighter than this is blurred, and thinner than its dip is wide.
_BRIGHTEST_TABLE = 0.2
# A T1w's step is faint, and the full elastic force would make the surface follow its noise.
_T1W_FORCE_SHARE = 0.15


def fit_inner_skull(scene: Scene) -> Array:
    """Find the inner skull's radius on each ray."""
    offsets_mm = np.arange(_FIRST_OFFSET_MM, _LAST_OFFSET_MM, STEP_MM)
    candidates_mm = scene.cavity_mm[:, None] + offsets_mm
    image = _filled(scene, candidates_mm)
    filled = image.clip(0, 1)
    cost = (
        _cost_of_enclosed_bone(scene, candidates_mm, offsets_mm, filled)
        - edge_strength(filled)
        + _cost_of_unusual_offset(scene, offsets_mm)
        + _cost_of_entering_mask(scene, offsets_mm)
        + _cost_of_crowding_scalp(scene, candidates_mm)
    )
    radii_mm = best_radii(scene.rays, candidates_mm, cost)
    step = _step_to_table(scene, candidates_mm, radii_mm, image)
    trust = scene.zones.vault * np.where(scene.has_pdw, 1, _T1W_FORCE_SHARE)
    return settle(scene.rays, radii_mm, candidates_mm, step, trust)


def _step_to_table(scene: Scene, candidates_mm: Array, radii_mm: Array, image: Array) -> Array:
    """Scale to 1 just inside the chosen edge, and to 0 at the darkest point just beyond it.

    On a PDw, CSF and dura are brighter than the brain, and a thin table is not black. One half of
    the whole image's contrast would therefore lie inside the bone. A T1w's step starts at its CSF.
    """
    offsets_mm = candidates_mm - radii_mm[:, None]
    near = np.abs(offsets_mm) <= _STEP_RANGE_MM
    brightest = np.where(near & (offsets_mm < 0), image, 0).max(axis=1, keepdims=True)
    inside = np.where(scene.has_pdw[:, None], brightest, 1)
    darkest = np.where(near & (offsets_mm > 0), image, 1).min(axis=1, keepdims=True)
    darkest = darkest.clip(0, _BRIGHTEST_TABLE)
    return np.asarray(((image - darkest) / np.maximum(inside - darkest, _LEAST_STEP)).clip(0, 1))


def _filled(scene: Scene, candidates_mm: Array) -> Array:
    """Sample the PDw where it reaches, else the T1w: 1 or more in brain and CSF, 0 in bone."""
    rays, has_pdw = scene.rays, scene.has_pdw
    filled = rays.sample(scene.t1w.fluid, candidates_mm)
    if scene.pdw is not None:
        filled[has_pdw] = rays.sample(scene.pdw, candidates_mm)[has_pdw]
    return filled


def _cost_of_enclosed_bone(
    scene: Scene, candidates_mm: Array, offsets_mm: Array, filled: Array
) -> Array:
    """Bone or marrow inside a candidate counts against it, so the first edge wins."""
    bone = np.clip(1 - 2 * filled, 0, 1)
    marrow = 2 * (scene.rays.sample(scene.t1w.soft, candidates_mm) - _FAT_LEVEL).clip(0, 0.5)
    # Blood in the sinus may be as bright as marrow.
    marrow *= 1 - scene.zones.sinus[:, None]
    passed_mm = STEP_MM * np.cumsum((offsets_mm > _BONE_FROM_OFFSET_MM) * (bone + marrow), axis=1)
    return np.asarray(_COST_PER_BONE_MM * passed_mm)


def _cost_of_unusual_offset(scene: Scene, offsets_mm: Array) -> Array:
    """Where the image says little, the bone lies just outside the dura, or outside the sinus."""
    zones = scene.zones
    usual_mm = _DURA_MM + _USUAL_SINUS_MM * zones.sinus
    by_image = np.where(scene.has_pdw, _PDW_COST_PER_MM2, _T1W_COST_PER_MM2)
    at_base = BASE_COST_PER_MM2 * (1 - zones.vault)
    cost_per_mm2 = by_image * (1 - _SINUS_RELIEF_SHARE * zones.sinus) + at_base
    return np.asarray(cost_per_mm2[:, None] * (offsets_mm - usual_mm[:, None]) ** 2)


def _cost_of_entering_mask(scene: Scene, offsets_mm: Array) -> Array:
    """Only a PDw may move the surface into the brain mask freely."""
    return np.asarray(_COST_PER_MM_IN_MASK * ~scene.has_pdw[:, None] * np.maximum(-offsets_mm, 0))


def _cost_of_crowding_scalp(scene: Scene, candidates_mm: Array) -> Array:
    """The step from skin to air is no inner skull, however thin the bone."""
    lacking_mm = np.clip(candidates_mm + _ROOM_MM - scene.scalp_mm[:, None], 0, _MOST_LACKING_MM)
    return np.asarray(lacking_mm * scene.zones.vault[:, None])
