"""Label the deep grey structures.

Their symmetric atlas is fitted to the scan, and its priors are weighed with the scan's intensities.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bidsapp.atlas import aseg, deep
from bidsapp.atlas.deep import NUCLEI, load_deep_atlas
from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods.tissue._intensity.tissue_scale import CSF_GM_BORDER, PURE_CSF, PURE_GM, PURE_WM
from bidsapp.registration.affine import refine_affine
from bidsapp.registration.deformation import Deformation
from bidsapp.registration.diffeomorphic import WarpLevel, register_diffeomorphic
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Box, Grid, Volume, bounding_box, transform_points, uncrop
from bidsapp.volume.morphology import dilate
from bidsapp.volume.resample import Sampler
from bidsapp.volume.smooth_field import local_average

_AFFINE_SPACING_MM = 3.0
_AFFINE_ITERATIONS = 15
# A softer warp would bend the borders that a T1w hardly shows, as those of the thalamus.
_LEVELS = (WarpLevel(4.0, 30), WarpLevel(2.0, 25), WarpLevel(1.5, 8))
# The hippocampus has clear borders, and only a soft warp follows all of its atrophy.
_SOFT_LEVELS = (WarpLevel(1.5, 30, 1.5, 0.4),)
# The soft warp holds this far around it, and then fades out.
_SOFT_REACH_MM = 4.0
_FADE_SIGMA_MM = 1.5
_SOFT_MARGIN_VOXELS = 5

# Below this prior, no intensity makes a voxel part of a nucleus.
_LEAST_PRIOR = 0.01
# Crops leave room for the blur.
_CROP_MARGIN_VOXELS = 4
# A structure's intensity is averaged where it is this certain. A cavity in it does not count.
_CORE_PRIOR = 0.8
# It may drift over this distance.
_LEVEL_SIGMA_MM = 4.0
# All classes share one spread on the tissue scale, so that none wins by being broad.
_SPREAD = 0.25
# It follows Student's t, whose long tails let no odd voxel overrule the atlas.
_DEGREES_OF_FREEDOM = 4
# No warp brings every cleft and blade of WM into place, so both are possible anywhere.
_LEAST_CSF_PRIOR = 0.3
_LEAST_WM_PRIOR = 0.2
# A voxel between a darker and a brighter one than these is a wall between CSF and WM, however
# grey it looks. The evidence is full when both lie `_WALL_RAMP` beyond.
_WALL_DARK = 1.9
_WALL_BRIGHT = 2.4
_WALL_RAMP = 0.4
# Probabilities are smoothed over about a voxel, so that noise does not fray the borders.
_SMOOTHING_SIGMA_MM = 0.6


@dataclass(frozen=True, eq=False)
class DeepFit:
    """The arrays of the `DeepAtlas` on `grid`, which is the part `box` of the working grid.

    `atlas_mm` (3, X, Y, Z) is where each voxel lies in the atlas.
    """

    box: Box
    grid: Grid
    atlas_mm: Array
    t1: Array
    priors: Array
    horn: Mask
    cistern: Mask

    @cached_property
    def side(self) -> Array:
        """Each voxel's side: 0 on the left and 1 on the right."""
        return np.asarray(self.atlas_mm[0] > 0).astype(np.intp)


def fit_deep_atlas(brain: Volume, affine: Array) -> DeepFit:
    """Register the symmetric atlas of the deep structures to a brain.

    `brain` comes from `brain_only`, and `affine` leads from the template to it.

    The whole brain's warp is not used, because it would bring in the asymmetry of its template.
    """
    atlas = load_deep_atlas()
    fixed, weight = Volume(atlas.t1 / PURE_WM, atlas.grid), Volume(atlas.compared, atlas.grid)
    brain_box = brain.grid.box_around(transform_points(affine, atlas.grid.corners_mm()))
    brain = brain.cropped(brain_box)
    fit = refine_affine(fixed, weight, brain, affine, _AFFINE_SPACING_MM, _AFFINE_ITERATIONS)
    warp = register_diffeomorphic(fixed, weight, brain, fit.fixed_to_moving, _LEVELS)
    sampler = _softened(warp, fixed, weight, brain).to_moving(brain.grid)
    coordinates_mm = np.stack([atlas.grid.coordinate_mm(axis) for axis in range(3)])
    horn, cistern = sampler.channels(np.stack([atlas.horn, atlas.cistern]), atlas.grid) > 0.5
    return DeepFit(
        box=brain_box,
        grid=brain.grid,
        atlas_mm=sampler.channels(coordinates_mm, atlas.grid),
        t1=sampler.linear(Volume(atlas.t1, atlas.grid), outside=None),
        priors=sampler.channels(atlas.priors, atlas.grid),
        horn=horn,
        cistern=cistern,
    )


def _softened(stiff: Deformation, fixed: Volume, weight: Volume, brain: Volume) -> Deformation:
    """Go on around the hippocampi with a softer warp."""
    hippocampi = load_deep_atlas().priors[NUCLEI.index(aseg.HIPPOCAMPUS)] > 0.5
    near = dilate(hippocampi, _SOFT_REACH_MM, fixed.grid.spacing_mm)
    box = bounding_box(near, _SOFT_MARGIN_VOXELS)
    soft = register_diffeomorphic(
        fixed.cropped(box), weight.cropped(box), brain, stiff, _SOFT_LEVELS
    )
    sampler = Sampler(stiff.grid)
    share = sampler.linear(
        Volume(gaussian(near, _FADE_SIGMA_MM, fixed.grid.spacing_mm), fixed.grid)
    )
    change_mm = sampler.channels(soft.displacement_mm, soft.grid) - stiff.displacement_mm
    return Deformation(stiff.affine, stiff.displacement_mm + share * change_mm, stiff.grid)


def find_nuclei(image: Array, fit: DeepFit) -> Array:
    """FreeSurfer's numbers in the nuclei, and 0 elsewhere, on the grid of `fit`.

    `image` lies on that grid, and is on the tissue scale.
    """
    count = len(deep.NUCLEI)
    box = bounding_box(fit.priors[:count].max(axis=0) > _LEAST_PRIOR, _CROP_MARGIN_VOXELS)
    grid = fit.grid.cropped(box)
    scores = _scores(image[box], fit.priors[:, *box], grid)
    total = scores.sum(axis=0) + _wall(image[box])

    def smoothed(share: Array) -> Array:
        return gaussian(share, _SMOOTHING_SIGMA_MM, grid.spacing_mm)

    shares = np.stack([smoothed(score / total) for score in scores[:count]])
    # CSF is seen clearly, and must not eat into its neighbours when they are smoothed.
    solid = 1 - scores[deep.CSF] / total
    shares *= solid / np.maximum(smoothed(solid), _LEAST_PRIOR)
    numbers = np.array(deep.NUCLEI, np.int16)[shares.argmax(axis=0), fit.side[box]]
    return uncrop(numbers * (shares.sum(axis=0) > 0.5), box, fit.grid.shape)


def _scores(image: Array, priors: Array, grid: Grid) -> Array:
    """Prior times likelihood, for each row of the priors."""
    scores = np.empty(priors.shape, np.float32)
    for row in range(len(deep.NUCLEI)):
        level = _local_level(image, (priors[row] > _CORE_PRIOR) & (image > CSF_GM_BORDER), grid)
        scores[row] = priors[row] * _likelihood(image - level)
    cortex, wm, csf = priors[deep.CORTEX], priors[deep.WM], priors[deep.CSF]
    scores[deep.CORTEX] = cortex * _likelihood(image - PURE_GM)
    # Nothing is too bright to be WM, or too dark to be CSF.
    below_wm = np.minimum(image - _local_level(image, wm > _CORE_PRIOR, grid, PURE_WM), 0)
    scores[deep.WM] = np.maximum(wm, _LEAST_WM_PRIOR) * _likelihood(below_wm)
    over_csf = np.maximum(image - PURE_CSF, 0)
    scores[deep.CSF] = np.maximum(csf, _LEAST_CSF_PRIOR) * _likelihood(over_csf)
    return scores


def _local_level(image: Array, core: Mask, grid: Grid, if_unseen: float = PURE_GM) -> Array:
    typical = float(np.median(image[core])) if core.any() else if_unseen
    return local_average(image, core.astype(np.float32), grid, _LEVEL_SIGMA_MM, typical)


def _likelihood(residual: Array) -> Array:
    base = 1 + residual**2 / np.float32(_DEGREES_OF_FREEDOM * _SPREAD**2)
    return np.asarray(base ** np.float32(-(_DEGREES_OF_FREEDOM + 1) / 2))


def _wall(image: Array) -> Array:
    dark = np.pad(np.clip((_WALL_DARK - image) / _WALL_RAMP, 0, 1), 1)
    bright = np.pad(np.clip((image - _WALL_BRIGHT) / _WALL_RAMP, 0, 1), 1)

    def moved(padded: Array, step: Array) -> Array:
        return padded[*(slice(1 + s, 1 + s + n) for s, n in zip(step, image.shape, strict=True))]

    evidence = np.zeros_like(image)
    for step in np.argwhere(np.ones((3, 3, 3))) - 1:
        np.maximum(evidence, moved(dark, step) * moved(bright, -step), out=evidence)
    return evidence
