"""Fit the symmetric atlas of the deep structures to a scan."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.atlas.deep import NUCLEI, load_deep_atlas
from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods.tissue._intensity.tissue_scale import PURE_WM
from bidsapp.registration.affine import refine_affine
from bidsapp.registration.deformation import Deformation
from bidsapp.registration.diffeomorphic import Level, register_diffeomorphic
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Box, Grid, Volume, bounding_box, transform_points
from bidsapp.volume.morphology import dilate
from bidsapp.volume.resample import Sampler

_AFFINE_SPACING_MM, _AFFINE_ITERATIONS = 3.0, 15
# A softer warp would bend the borders that a T1w hardly shows, as those of the thalamus.
_LEVELS = (Level(4.0, 30), Level(2.0, 25), Level(1.5, 8))
# The hippocampus has clear borders, and only a soft warp follows all of its atrophy.
_SOFT_LEVELS = (Level(1.5, 30, 1.5, 0.4),)
# The soft warp holds this far around it, and then fades out.
_SOFT_REACH_MM, _FADE_SIGMA_MM, _CROP_MARGIN_VOXELS = 4.0, 1.5, 5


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
        """0 on the left and 1 on the right."""
        return np.asarray(self.atlas_mm[0] > 0).astype(np.intp)


def fit_deep_atlas(brain: Volume, affine: Array) -> DeepFit:
    """`brain` comes from `brain_only`, and `affine` leads from the template to it.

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
    box = bounding_box(near, _CROP_MARGIN_VOXELS)
    soft = register_diffeomorphic(
        fixed.cropped(box), weight.cropped(box), brain, stiff, _SOFT_LEVELS
    )
    sampler = Sampler(stiff.grid)
    share = sampler.linear(
        Volume(gaussian(near, _FADE_SIGMA_MM, fixed.grid.spacing_mm), fixed.grid)
    )
    change_mm = sampler.channels(soft.displacement_mm, soft.grid) - stiff.displacement_mm
    return Deformation(stiff.affine, stiff.displacement_mm + share * change_mm, stiff.grid)
