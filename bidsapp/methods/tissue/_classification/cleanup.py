"""Remove the meninges and vessels that were taken for tissue, and keep cortex taken for WM."""

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.compute.arrays import Array, Mask, as_float32
from bidsapp.methods.tissue._contrasts.companions import Companion
from bidsapp.methods.tissue._intensity.tissue_scale import (
    CSF_GM_BORDER,
    GM_WM_BORDER,
    PURE_CSF,
    PURE_GM,
    split_label,
)
from bidsapp.methods.tissue._spaces.registration import Priors
from bidsapp.methods.tissue._structures.partition import atlas_borders
from bidsapp.volume.distance import distance_mm
from bidsapp.volume.filters import gaussian
from bidsapp.volume.morphology import components, dilate, grow_one_voxel, largest_component, opening
from bidsapp.volume.sheets import sheet_contrast
from bidsapp.volume.smooth_field import local_average

# Dura lies at the skull, between the hemispheres and on the cerebellum, and nowhere else.
_SKULL_ZONE_MM = 5.0
_FOLD_ZONE_MM = 3.0
# Where the template's WM is likelier, a thin or bright structure may be WM, such as the septum
# or the fornix, and is left alone.
_UNLIKELY_WM_PRIOR = 0.3

# Cortex holds a ball of this radius, 1.5 mm at the default strength, and dura does not. A larger
# ball removes more dura, and more thin cortex with it.
_BALL_RADIUS_MM = 0.6
_BALL_RADIUS_PER_STRENGTH_MM = 1.8
# Corners that the ball misses are kept if most of their surroundings are tissue.
_SURROUNDINGS_SIGMA_MM = 1.0
# That is over one half, and this much more at full strength.
_MAJORITY_PER_STRENGTH = 0.2
# Cortex covers all WM by about this much, so what is as bright as WM on the brain's surface is dura
# or marrow.
_COVER_MM = 2.0
# That is trusted only at the template's surface, where it has next to no WM.
_SURFACE_ZONE_MM = 2.5
_ABSENT_WM_PRIOR = 0.1
# Dura that touches the cortex keeps 30 % of GM, since its voxels hold some of the cortex's edge.
_TOUCHING_DURA_LABEL = 1.3

# A vessel is a small island with over this share of its voxels against CSF. WM lies under GM.
_LARGEST_VESSEL_ML = 0.2
_VESSEL_EXPOSED_SHARE = 0.3
# On the tissue scale: inflowing blood, several times the noise above WM. This and the size are
# those of the default strength.
_ARTERY_BRIGHTNESS = 3.8
# An artery's blurred rim goes with it, as far as it is clearly brighter than cortex.
_ARTERY_RIM_MM = 1.5
_ARTERY_RIM_LABEL = 2.3

# Falx and tentorium are about half-way from CSF to GM, so they dim a cleft half as much as CSF of
# the same width. At the default strength, their cleft is therefore deepened by as much again.
_FOLD_GAIN_PER_STRENGTH = 2
# This near to WM, a dim voxel is the edge of thin cortex rather than dura.
_SURE_CORTEX_MM = 3.0
# The free edges of both folds stay about this far from the ventricles. Nearer, cortex meets cortex.
_FREE_EDGE_MM = 18.0
# Myelin can make thin cortex as bright as WM, but none is thinner than 1.2 mm. From the centre of
# the CSF voxel beside it, that is this far. The share of WM may rise by 1 per mm around there.
_THINNEST_COVER_MM = 1.7
# WM may lie bare where the template has less GM than this.
_CORTEX_PRIOR = 0.3
# It may also lie bare this near to the ventricles, as the corpus callosum and the fimbria do.
_BARE_WM_MM = 12.0

# In a T2w or a FLAIR, dura and large vessels are sought at the folds, and down to this depth.
_VISIBLE_DURA_DEPTH_MM = 6.0
# Myelinated cortex is dark too, so none is taken this near to WM.
_MYELINATED_MM = 1.5
# Iron darkens the motor and the visual cortex, so the level of GM is a local one.
_LEVEL_SIGMA_MM = 10.0
_PURE_SHARE = 0.8
# Of the signal that the tissue alone would give. Below this, a voxel holds no cortex.
_NO_CORTEX_SHARE = 0.5
# Above this it holds all of it, which leaves room for noise and a slight misregistration.
_ALL_CORTEX_SHARE = 0.75
_TINY = 1e-3


def clean_up(
    label: Array,
    scaled: Array,
    tissue: Mask,
    priors: Priors,
    strength: float,
    vessel_removal: float | str = "auto",
) -> Array:
    """Turn into CSF what lies outside the extracted `tissue`, or is too thin to be cortex."""
    solid = tissue & (label > CSF_GM_BORDER)
    of_vessels = 0.5 * (strength > 0) if isinstance(vessel_removal, str) else vessel_removal
    kept = solid & ~_vessels(label, scaled, solid, priors, of_vessels) if of_vessels else solid
    if strength > 0:
        folds = atlas_borders(priors, _FOLD_ZONE_MM) & _expects_no_wm(priors)
        zone = folds | ((priors.depth_mm < _SKULL_ZONE_MM) & _expects_no_wm(priors))
        thick = _thick_as_cortex(solid, strength, priors.spacing_mm)
        dura = zone & (~thick | (_uncovered(solid, priors) & (label > GM_WM_BORDER)))
        solid = largest_component(kept & ~dura)
        ventricle_mm = distance_mm(aseg.is_in(priors.labels, aseg.VENTRICLES), priors.spacing_mm)
        folds &= solid & (ventricle_mm > _FREE_EDGE_MM)
        label = _without_folds(label, folds, strength, priors.spacing_mm)
        label = _under_cortex(label, solid, ventricle_mm > _BARE_WM_MM, priors)
    else:
        solid = kept
    # The voxels beside the tissue keep their share of it, unless they are dura themselves.
    beside = np.where(label > CSF_GM_BORDER, np.float32(_TOUCHING_DURA_LABEL), label)
    rim = grow_one_voxel(solid)
    return np.where(solid, label, np.where(rim, beside, np.minimum(label, PURE_CSF)))


def _without_folds(label: Array, folds: Mask, strength: float, spacing_mm: Array) -> Array:
    """Take out falx and tentorium where no CSF parts them from the cortex on either side."""
    dimmed = folds & (label < PURE_GM) & ~dilate(label > GM_WM_BORDER, _SURE_CORTEX_MM, spacing_mm)
    cleft = sheet_contrast(label, PURE_GM, dimmed, np.maximum(1 / spacing_mm, 1))
    deepened = np.maximum(label + _FOLD_GAIN_PER_STRENGTH * strength * cleft, PURE_CSF)
    return np.where(dimmed, deepened, label)


def _under_cortex(label: Array, solid: Mask, covered: Mask, priors: Priors) -> Array:
    """Turn into GM the WM that lies too near to the CSF around the cerebral cortex."""
    cerebrum = aseg.is_in(priors.labels, (0, aseg.CSF, *aseg.CORTEX, *aseg.CEREBRAL_WM))
    cortex = solid & covered & cerebrum & (priors.gm > _CORTEX_PRIOR) & ~priors.mixed_tissue
    # Closed pockets, such as perivascular spaces, have no cortex around them.
    outside = largest_component(~solid)
    beyond_mm = distance_mm(outside, priors.spacing_mm) - _THINNEST_COVER_MM
    brightest = np.maximum(GM_WM_BORDER + beyond_mm, PURE_GM)
    return np.where(cortex, np.minimum(label, brightest), label)


def _expects_no_wm(priors: Priors) -> Mask:
    return np.asarray(~priors.mixed_tissue & (priors.wm < _UNLIKELY_WM_PRIOR))


def _thick_as_cortex(solid: Mask, strength: float, spacing_mm: Array) -> Mask:
    thick = opening(solid, _BALL_RADIUS_MM + _BALL_RADIUS_PER_STRENGTH_MM * strength, spacing_mm)
    majority = 0.5 + _MAJORITY_PER_STRENGTH * strength
    thick |= gaussian(solid, _SURROUNDINGS_SIGMA_MM, spacing_mm) > majority
    return thick


def _uncovered(solid: Mask, priors: Priors) -> Mask:
    """The outer layer of the brain's surface, which cannot be WM."""
    outer = dilate(~solid, _COVER_MM, priors.spacing_mm)
    return np.asarray(outer & (priors.depth_mm < _SURFACE_ZONE_MM) & (priors.wm < _ABSENT_WM_PRIOR))


def _vessels(label: Array, scaled: Array, solid: Mask, priors: Priors, strength: float) -> Mask:
    """Find vessels.

    Where no WM is expected: what outshines WM, and small WM-bright islands against CSF.
    """
    numbers, sizes = components(solid & (label > GM_WM_BORDER))
    exposed = np.bincount(numbers[grow_one_voxel(~solid)], minlength=sizes.size)
    small = sizes * priors.sampler.target.voxel_ml < _LARGEST_VESSEL_ML * (2 * strength) ** 2
    is_vessel = small & (exposed > _VESSEL_EXPOSED_SHARE * sizes) & (sizes > 0)
    arteries = dilate(
        scaled > _ARTERY_BRIGHTNESS - (strength - 0.5), _ARTERY_RIM_MM, priors.spacing_mm
    )
    arteries &= label > _ARTERY_RIM_LABEL
    return np.asarray((is_vessel[numbers] | arteries) & _expects_no_wm(priors))


def without_dura(label: Array, companion: Companion, priors: Priors) -> Array:
    """Take dura and vessels out of GM where a T2w or a FLAIR shows them.

    CSF can only add signal, so a voxel that is too dark for its GM holds something else.
    """
    spacing_mm, image = priors.spacing_mm, companion.image
    gm, wm = split_label(label)
    gm_share, wm_share = (gaussian(share, companion.blur_mm, spacing_mm) for share in (gm, wm))
    pure, usual = as_float32(companion.seen & (gm_share > _PURE_SHARE)), float(companion.levels.gm)
    # In a T2w, CSF brightens the cortex unevenly. That must not raise what is expected of it.
    level = local_average(image, pure, priors.sampler.target, _LEVEL_SIGMA_MM, usual)
    shown = image / np.maximum(np.minimum(level, usual) * gm_share + wm_share, _TINY)
    kept = np.clip((shown - _NO_CORTEX_SHARE) / (_ALL_CORTEX_SHARE - _NO_CORTEX_SHARE), 0, 1)

    zone = (priors.depth_mm < _VISIBLE_DURA_DEPTH_MM) | atlas_borders(priors, _FOLD_ZONE_MM)
    zone &= companion.seen & (gm > 0) & ~priors.mixed_tissue
    zone &= ~dilate(label > GM_WM_BORDER, _MYELINATED_MM, spacing_mm)
    return np.where(zone, PURE_CSF + (label - PURE_CSF) * kept, label)
