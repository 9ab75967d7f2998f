"""Tell the ventricles from the CSF around the brain, and from their walls."""

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods.tissue._intensity.tissue_scale import CSF_GM_BORDER, GM_WM_BORDER, PURE_GM
from bidsapp.methods.tissue._spaces.registration import Priors
from bidsapp.methods.tissue._structures.nuclei import DeepFit
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Box, bounding_box
from bidsapp.volume.growing import grow_regions
from bidsapp.volume.morphology import closing, components, dilate, grow_one_voxel

# CSF this near to the atlas's ventricles may be part of the scan's, so it seeds no outer CSF.
_VENTRICLE_SLACK_MM = 2.0
# The share of CSF within about a voxel tells how wide a passage is.
_WIDTH_SIGMA_MM = 1.0
# A front's speed is the cube of that share plus this, so that a closed passage costs 50 times as
# much as open CSF.
_SLOWEST_SPEED = 0.02
# The tissue around CSF is weighed in a window of about the cortex's thickness.
_WALL_SIGMA_MM = 3.0
# A smaller opening is blur across a thin wall.
_LEAST_OPENING_MM2 = 10.0
# Grey voxels this near to a ventricle are its blurred wall, unless the atlas has cortex nearby.
_LINING_MM = 3.0
_CORTEX_SLACK_MM = 1.0
# A voxel that holds some of a ventricle's CSF lies this near to a pure one.
_WALL_MM = 1.5
# A ball that closes the ventricle over the choroid plexus that floats in it.
_PLEXUS_RADIUS_MM = 4.0
# Crops leave room for that ball.
_CROP_MARGIN_VOXELS = 8
# In the atlas, the temporal horn lies below the thalamus, from the atrium to the amygdala's front.
_HORN_Y_MM = (-38.0, 2.0)
_HORN_TOP_MM = 2.0
# It lies at least this far from the midline, which the frontal horn's floor does not.
_HORN_SIDEWAYS_MM = 12.0


def find_ventricles(label: Array, priors: Priors, fit: DeepFit | None = None) -> Array:
    """Label each CSF voxel as one of the four ventricles or as other CSF.

    Fronts from the atlas's ventricles and from its sulci and cisterns are slow in narrow
    passages and meet there, so ventricles may be far wider than the atlas's. With `fit`, fronts
    also start in the temporal horns, which are often closed off from the rest.
    """
    csf = (label > 0) & (label < CSF_GM_BORDER)
    atlas = priors.labels
    outer = aseg.is_in(atlas, (0, aseg.CSF, *aseg.CORTEX, *aseg.CEREBELLAR_CORTEX))
    seeds = np.where(csf & aseg.is_in(atlas, aseg.VENTRICLES), atlas, 0)
    doubtful = priors.near((*aseg.VENTRICLES, *aseg.CHOROID_PLEXUS), _VENTRICLE_SLACK_MM)
    astray = csf & aseg.is_in(atlas, aseg.CORTEX) & _walled_by_wm(label, priors.spacing_mm)
    doubtful |= dilate(astray, _WALL_SIGMA_MM, priors.spacing_mm)
    seeds[csf & outer & ~doubtful] = aseg.CSF
    if fit is not None:
        horn = csf[fit.box] & fit.horn
        seeds[fit.box][csf[fit.box] & fit.cistern & _in_temporal_lobe(fit)] = aseg.CSF
        seeds[fit.box][horn] = np.take(aseg.LATERAL_VENTRICLE, fit.side[horn])
    width = gaussian(np.clip(PURE_GM - label, 0, 1), _WIDTH_SIGMA_MM, priors.spacing_mm)
    grown = grow_regions(seeds, csf, priors.spacing_mm, 1 / (width**3 + _SLOWEST_SPEED))
    grown[csf & (grown == 0)] = aseg.CSF
    return grown


def join_pockets(fluid: Array, spacing_mm: Array) -> Array:
    """Join to a lateral ventricle the outer CSF that opens into it and nowhere else.

    The atlas seeds such pockets in ventricles that are much wider than its own.
    """
    parts, sizes = components(fluid == aseg.CSF)
    face_mm2 = float(np.prod(spacing_mm)) ** (2 / 3)
    for number in aseg.LATERAL_VENTRICLE:
        contact = np.bincount(parts[grow_one_voxel(fluid == number)], minlength=len(sizes))
        joins = (contact * face_mm2 > _LEAST_OPENING_MM2) & (sizes > 0) & (sizes < sizes.max())
        fluid = np.where(joins[parts], number, fluid)
    return fluid


def label_linings(regions: Array, image: Array, half_fluid: float, priors: Priors) -> None:
    """Relabel the grey voxels in or on a ventricle as plexus or its blurred wall, in place.

    The ventricle ends at `half_fluid`, the brightness of a voxel that is half CSF and half WM.
    """
    spacing_mm = priors.spacing_mm
    for side, number in enumerate(aseg.LATERAL_VENTRICLE):
        box = _around(regions == number)
        near, values, atlas = regions[box], image[box], priors.labels[box]
        ventricle = near == number
        true_cortex = dilate(atlas == aseg.CORTEX[side], _CORTEX_SLACK_MM, spacing_mm)
        grey = (near == aseg.CORTEX[side]) & ~true_cortex
        grey |= (near == aseg.CEREBRAL_WM[side]) & (values < GM_WM_BORDER)
        plexus = closing(ventricle, _PLEXUS_RADIUS_MM, spacing_mm)
        plexus |= atlas == aseg.CHOROID_PLEXUS[side]
        plexus &= grey & ~grow_one_voxel((near == aseg.CSF) | (values >= GM_WM_BORDER))
        near[grey & dilate(ventricle, _LINING_MM, spacing_mm)] = aseg.CEREBRAL_WM[side]
        near[grey & dilate(ventricle, _WALL_MM, spacing_mm) & (values < half_fluid)] = number
        near[plexus] = aseg.CHOROID_PLEXUS[side]
    box = _around(regions == aseg.FOURTH_VENTRICLE)
    near = regions[box]
    wall = aseg.is_in(near, (aseg.BRAINSTEM, *aseg.CEREBELLAR_WM)) & (image[box] < half_fluid)
    near[wall & grow_one_voxel(near == aseg.FOURTH_VENTRICLE)] = aseg.FOURTH_VENTRICLE


def split_off_horns(regions: Array, fit: DeepFit) -> None:
    """Give the temporal horns their own numbers. `regions` lies on the grid of `fit`."""
    below = _in_temporal_lobe(fit)
    for ventricle, horn in zip(aseg.LATERAL_VENTRICLE, aseg.TEMPORAL_HORN, strict=True):
        regions[below & (regions == ventricle)] = horn


def _around(ventricle: Mask) -> Box:
    """Crop to a ventricle, or not at all if it is pressed flat and leaves no voxel."""
    return bounding_box(ventricle, _CROP_MARGIN_VOXELS) if ventricle.any() else (slice(None),) * 3


def _walled_by_wm(label: Array, spacing_mm: Array) -> Mask:
    """Mark what has more WM than GM around it.

    A sulcus has not, but an occipital horn that reaches into the atlas's cortex has.
    """
    surplus = (label >= GM_WM_BORDER).astype(np.float32) * 2 - (label >= CSF_GM_BORDER)
    return np.asarray(gaussian(surplus, _WALL_SIGMA_MM, spacing_mm) > 0)


def _in_temporal_lobe(fit: DeepFit) -> Mask:
    x_mm, y_mm, z_mm = fit.atlas_mm
    along = (y_mm > _HORN_Y_MM[0]) & (y_mm < _HORN_Y_MM[1])
    return np.asarray(along & (z_mm < _HORN_TOP_MM) & (np.abs(x_mm) > _HORN_SIDEWAYS_MM))
