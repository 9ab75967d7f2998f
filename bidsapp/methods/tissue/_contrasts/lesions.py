"""Find the lesions of the white matter in a FLAIR, count them, and say where each lies.

Seeds are too bright for any healthy tissue (Van Leemput et al. 2001), and grow to a share of their
own height (Schmidt et al. 2012).
"""

from typing import NamedTuple

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.compute.arrays import Array, Mask, as_float32
from bidsapp.methods.tissue._contrasts.companions import Companion
from bidsapp.methods.tissue._intensity.tissue_scale import (
    CSF_GM_BORDER,
    GM_WM_BORDER,
    PURE_GM,
    PURE_WM,
)
from bidsapp.methods.tissue._result import Lesion
from bidsapp.methods.tissue._spaces.registration import Priors
from bidsapp.volume.distance import distance_mm, nearest_label
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Volume, transform_points
from bidsapp.volume.growing import grow_regions
from bidsapp.volume.histogram import SD_PER_MAD
from bidsapp.volume.morphology import (
    closing,
    components,
    connected_to,
    dilate,
    grow_one_voxel,
    largest_component,
)
from bidsapp.volume.smooth_field import local_average

# Enough against noise, and well under the width of the smallest lesion.
_SMOOTHING_MM = 0.5
# A tissue's level is read within this distance of its label.
_PURE_LABELS = 0.1
# A seed exceeds GM and WM by these many of their SDs.
_SEED_GM_SDS = 2.0
_SEED_WM_SDS = 4.5
# It exceeds WM by this factor, however clean that is.
_LEAST_SEED = 1.2
# A lesion ends a little below half its height, so that its volume does not follow the noise.
_EDGE_SHARE = 0.4
# It stays clear of healthy WM.
_EDGE_WM_SDS = 3.0
# It stays within this reach of a seed.
_REACH_MM = 12.0

# The brainstem and the cerebellar WM can be as bright as cortex, so they have their own level.
_STEM = (aseg.BRAINSTEM, *aseg.VENTRAL_DC)
_HINDBRAIN_SIGMA_MM = 8.0
# Cortex reaches this far from a sulcus, or from where the template is this sure of it.
_CORTEX_MM = 3.0
_CORTEX_PRIOR = 0.7
# A seed is white on the T1w, or the template has at least this much WM there.
_LEAST_WM_PRIOR = 0.3
# A ball that closes the ventricles over plexus and flow
_PLEXUS_MM = 3.0
# The septum's greatest half-width
_SEPTUM_MM = 4.0
# Healthy brains have a bright lining on the ventricles and on the brainstem. It holds no seed.
_LINING_MM = 2.0
# The grey walls of the third ventricle are bright too.
_HYPOTHALAMUS_MM = 5.0
# So are the hippocampus and the amygdala, whose borders in the atlas may be this far off.
_ATLAS_SLACK_MM = 1.0
# A spot with more of its surface against the cortex is the floor of a sulcus.
_MOST_CORTEX_SHARE = 0.25
# Lesions may touch it as much, but outshine any cortex.
_SURE_GM_SDS = 4.0
# They also lie mostly in the template's WM.
_SURE_WM_PRIOR = 0.5
_SMALLEST_ML = 0.01
# On the T1w, a lesion's blurred rim reaches this far, as long as it is darker than WM.
_RIM_MM = 1.5
_RIM_LABEL = 2.9
_CORNERS_CONNECT = np.ones((3, 3, 3), bool)

# Of the zones, the first that applies counts.
ZONES = ("infratentorial", "periventricular", "juxtacortical", "deep")
# The usual limit in studies of ageing.
_PERIVENTRICULAR_MM = 10.0
# About the depth of the U-fibres.
_JUXTACORTICAL_MM = 3.0
# A lesion touches what lies this near, which bridges one blurred voxel.
_TOUCHING_MM = 2.0
_BELOW_TENTORIUM = (*aseg.CEREBELLUM, aseg.BRAINSTEM)
_HOSTS = (*aseg.CEREBRAL_WM, *aseg.CEREBELLAR_WM, aseg.BRAINSTEM)


class _Places(NamedTuple):
    """Where lesions may lie, where they may start, and where their rim may be filled."""

    territory: Mask
    for_seeds: Mask
    for_rim: Mask
    cortex: Mask


def find_lesions(flair: Companion, label: Array, fluid: Array, priors: Priors) -> tuple[Mask, Mask]:
    """The lesions, and the same with their grey rim on the T1w, which is to be filled too."""
    spacing_mm = priors.spacing_mm
    image = gaussian(flair.image, _SMOOTHING_MM, spacing_mm)
    wm, wm_sd = _level(image[flair.seen & (label > PURE_WM - _PURE_LABELS)])
    # Lesions are grey on the T1w too, but lie where the template has little GM.
    grey = (np.abs(label - PURE_GM) < _PURE_LABELS) & (priors.gm > 0.5)
    gm, gm_sd = _level(image[flair.seen & grey])
    seed_level = max(gm + _SEED_GM_SDS * gm_sd, wm + _SEED_WM_SDS * wm_sd, _LEAST_SEED * wm)
    hindbrain = priors.near((*_STEM, *aseg.CEREBELLAR_WM), _ATLAS_SLACK_MM)
    healthy = as_float32(hindbrain & flair.seen & (label > GM_WM_BORDER) & (image < seed_level))
    level = local_average(image, healthy, priors.sampler.target, _HINDBRAIN_SIGMA_MM, wm)
    image[hindbrain] *= wm / np.maximum(level[hindbrain], wm)

    # Lesions may be as dark as CSF on the T1w, but are not on the FLAIR.
    places = _places(label, fluid * (image < wm), image > seed_level, priors)
    seeds = places.for_seeds & flair.seen & (image > seed_level)
    numbers, sizes = components(seeds, _CORNERS_CONNECT)
    heights = np.zeros(sizes.size, np.float32)
    np.maximum.at(heights, numbers[seeds], image[seeds] - wm)
    bright = places.territory & flair.seen & (image > wm + _EDGE_WM_SDS * wm_sd)
    nearest = grow_regions(numbers, bright, spacing_mm, np.ones_like(image), max_cost=_REACH_MM)
    edge = np.minimum(wm + _EDGE_SHARE * heights, seed_level)
    spots = connected_to((nearest > 0) & (image >= edge[nearest]), seeds)
    sure = seeds & (image > gm + _SURE_GM_SDS * gm_sd)
    lesions = _in_white_matter(spots, sure, places.cortex, priors)
    rim = dilate(lesions, _RIM_MM, spacing_mm) & places.for_rim
    return lesions, lesions | (rim & (label > CSF_GM_BORDER) & (label < _RIM_LABEL))


def wm_scatter(flair: Companion, wm: Mask) -> float:
    """The standard deviation that seeds must stand out from, over the level of WM."""
    image = gaussian(flair.image, _SMOOTHING_MM, flair.grid.spacing_mm)
    level, sd = _level(image[wm & flair.seen])
    return sd / level


def _level(values: Array) -> tuple[float, float]:
    """The median and the standard deviation, both of which lesions hardly move."""
    median = float(np.median(values))
    return median, SD_PER_MAD * float(np.median(np.abs(values - median)))


def _places(label: Array, fluid: Array, too_bright: Mask, priors: Priors) -> _Places:
    spacing_mm, atlas = priors.spacing_mm, priors.labels
    grey = (label < GM_WM_BORDER) & ~too_bright
    outside = largest_component((fluid == aseg.CSF) | (label == 0))
    stem = aseg.is_in(atlas, _STEM)
    sure = aseg.is_in(atlas, (*aseg.CORTEX, *aseg.CEREBELLAR_CORTEX)) & (priors.gm > _CORTEX_PRIOR)
    step = np.ones_like(label)
    cortex = grow_regions(
        outside | (grey & sure), grey & ~stem, spacing_mm, step, max_cost=_CORTEX_MM
    ).astype(bool)

    ventricles = aseg.is_in(fluid, aseg.VENTRICLES)
    left, right = (
        dilate(fluid == number, _SEPTUM_MM, spacing_mm) for number in aseg.LATERAL_VENTRICLE
    )
    territory = (label > 0) & ~cortex & ~ventricles
    for number in aseg.LATERAL_VENTRICLE:
        territory &= ~closing(fluid == number, _PLEXUS_MM, spacing_mm)
    territory &= ~priors.near((aseg.THIRD_VENTRICLE,), _HYPOTHALAMUS_MM)
    limbic = (*aseg.HIPPOCAMPUS, *aseg.AMYGDALA, *aseg.CHOROID_PLEXUS)
    territory &= ~priors.near(limbic, _ATLAS_SLACK_MM)
    striatum = aseg.is_in(atlas, (*aseg.CAUDATE, *aseg.PUTAMEN, *aseg.ACCUMBENS))
    territory &= ~(striatum & grey)

    inner = territory & ~striatum & ~dilate(ventricles | outside, _LINING_MM, spacing_mm)
    inner &= ~(left & right)
    is_white = (priors.wm > _LEAST_WM_PRIOR) | ((label > GM_WM_BORDER) & ~stem)
    for_rim = inner & ~aseg.is_in(atlas, aseg.THALAMUS)
    return _Places(territory, inner & is_white, for_rim, cortex & ~outside)


def _in_white_matter(spots: Mask, sure: Mask, cortex: Mask, priors: Priors) -> Mask:
    numbers, sizes = components(spots, _CORNERS_CONNECT)
    surface = spots & grow_one_voxel(~spots)
    total, grey = (
        np.bincount(numbers[voxels], minlength=sizes.size)
        for voxels in (surface, surface & grow_one_voxel(cortex))
    )
    white = np.bincount(numbers[spots], priors.wm[spots], sizes.size)
    volumes_ml = sizes * priors.sampler.target.voxel_ml
    is_sure = np.bincount(numbers[sure], minlength=sizes.size) > 0
    is_sure &= white > _SURE_WM_PRIOR * sizes
    keep = (volumes_ml >= _SMALLEST_ML) & ((grey <= _MOST_CORTEX_SHARE * total) | is_sure)
    return np.asarray(keep[numbers])


def describe_lesions(
    share: Volume, regions: Array, template_to_world: Array
) -> tuple[tuple[Lesion, ...], dict[str, float]]:
    """The lesions from the largest down, and the volume in each of the `ZONES`, in ml.

    Confluent lesions span several zones, so the volumes are split voxel by voxel.
    """
    grid, inside = share.grid, share.data > 0
    spacing_mm, weights_ml = grid.spacing_mm, share.data[inside].astype(float) * grid.voxel_ml
    numbers, sizes = components(inside, _CORNERS_CONNECT)
    numbers = numbers[inside]

    def per_lesion(values: Array | float) -> Array:
        return np.bincount(numbers, weights_ml * values, len(sizes))[1:]

    solid = aseg.is_in(regions, _HOSTS) & ~inside
    host = nearest_label(regions * solid, spacing_mm)[inside]
    below = np.isin(host, _BELOW_TENTORIUM)
    lateral = aseg.is_in(regions, (*aseg.LATERAL_VENTRICLE, *aseg.TEMPORAL_HORN))
    ventricle_mm = distance_mm(lateral, spacing_mm)[inside]
    cortex = aseg.is_in(regions, aseg.CORTEX)
    under_cortex, at_cortex = (
        dilate(cortex, mm, spacing_mm)[inside] for mm in (_JUXTACORTICAL_MM, _TOUCHING_MM)
    )
    by_voxel = _first_zone(below, ventricle_mm <= _PERIVENTRICULAR_MM, under_cortex)
    zones_ml = np.bincount(by_voxel, weights_ml, len(ZONES))

    volumes_ml = per_lesion(1.0)
    zones = _first_zone(
        per_lesion(below) > volumes_ml / 2,
        per_lesion(ventricle_mm <= _TOUCHING_MM) > 0,
        per_lesion(at_cortex) > 0,
    )
    centres_mm = np.column_stack([per_lesion(x) / volumes_ml for x in grid.points_mm(inside).T])
    in_template_mm = transform_points(np.linalg.inv(template_to_world), centres_mm)
    lesions = tuple(
        Lesion(
            volume_ml=float(volumes_ml[n]),
            zone=ZONES[zones[n]],
            side="left" if in_template_mm[n, 0] < 0 else "right",
            centre_mm=tuple(centres_mm[n].tolist()),
            template_mm=tuple(in_template_mm[n].tolist()),
        )
        for n in np.argsort(-volumes_ml, kind="stable")
    )
    return lesions, dict(zip(ZONES, zones_ml.tolist(), strict=True))


def _first_zone(below: Mask, at_ventricle: Mask, at_cortex: Mask) -> Array:
    return np.asarray(np.argmax([below, at_ventricle, at_cortex, np.ones_like(below)], axis=0))
