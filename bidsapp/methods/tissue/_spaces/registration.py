"""Register the extracted brain to the template, and sample the template's priors on the scan."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.atlas.template import Template
from bidsapp.compute.arrays import Array, Mask
from bidsapp.compute.threads import by_slabs
from bidsapp.methods.tissue._intensity.tissue_scale import PURE_CSF, PURE_WM
from bidsapp.registration.affine import refine_affine
from bidsapp.registration.deformation import Deformation
from bidsapp.registration.diffeomorphic import WarpLevel, register_diffeomorphic
from bidsapp.volume.distance import distance_mm
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Volume, bounding_box
from bidsapp.volume.morphology import dilate
from bidsapp.volume.resample import Sampler

# Nuclei and brainstem are widened by about as much as the warped atlas's borders are off.
_MIXED_TISSUE_SLACK_MM = 2.0

# The affine is fitted again first, because the brain is then free of bias and of the head.
_AFFINE_SPACING_MM = 3.0
_AFFINE_ITERATIONS = 15
# Each level has its spacing in millimetres and its iterations.
_COARSE_LEVELS = (WarpLevel(6.0, 20), WarpLevel(4.0, 30), WarpLevel(2.0, 20))
_FINE_LEVELS = (WarpLevel(2.0, 10), WarpLevel(1.5, 25))
# The images are compared this far around the template's brain, so that its outline has two sides.
_OUTLINE_BAND_MM = 5.0
# The crop is a little wider.
_CROP_MARGIN_VOXELS = 8
# The tissue's mask fades over about a voxel, which keeps the partial volume at the pia.
_EDGE_SIGMA_MM = 1.0
# On the tissue scale, counted from CSF: a little over WM, so that vessels cannot pull the warp.
_BRIGHTEST_OVER_CSF = 2.2


@dataclass(frozen=True, eq=False)
class Priors:
    """Template maps on the sampler's target grid, each resampled when first used."""

    template: Template
    sampler: Sampler

    @property
    def spacing_mm(self) -> Array:
        return self.sampler.target.spacing_mm

    @cached_property
    def t1(self) -> Array:
        return self.sampler.linear(self.template.volume(self.template.t1), outside=1.0)

    @cached_property
    def gm(self) -> Array:
        return self.sampler.linear(self.template.volume(self.template.gm))

    @cached_property
    def wm(self) -> Array:
        return self.sampler.linear(self.template.volume(self.template.wm))

    @cached_property
    def labels(self) -> Array:
        return self.sampler.labels(self.template.volume(self.template.labels))

    @cached_property
    def depth_mm(self) -> Array:
        """The distance below the surface of the template's brain mask; negative outside it."""
        inside = self.sampler.linear(self.template.volume(self.template.mask)) > 0.5
        return np.asarray(
            distance_mm(~inside, self.spacing_mm) - distance_mm(inside, self.spacing_mm)
        )

    @cached_property
    def mixed_tissue(self) -> Mask:
        """Nuclei and brainstem, whose intensity lies between that of cortex and WM."""
        return self.near((*aseg.BASAL_NUCLEI, aseg.BRAINSTEM), _MIXED_TISSUE_SLACK_MM)

    def near(self, labels: tuple[int, ...], radius_mm: float) -> Mask:
        return dilate(aseg.is_in(self.labels, labels), radius_mm, self.spacing_mm)


def brain_only(scaled: Volume, tissue: Mask) -> Volume:
    """The image to register: all that is not brain tissue is CSF, as in the template."""

    def blend(values: Array, near: Array) -> Array:
        over_csf = np.clip(values - PURE_CSF, 0, _BRIGHTEST_OVER_CSF)
        return np.asarray((PURE_CSF + np.minimum(2 * near, 1) * over_csf) / PURE_WM)

    near = gaussian(tissue, _EDGE_SIGMA_MM, scaled.grid.spacing_mm)
    return Volume(by_slabs(blend, scaled.data, near), scaled.grid)


def register_coarsely(brain: Volume, template: Template, affine: Array) -> Deformation:
    """Fit the outline and the ventricles: enough to guide the segmentation."""
    fixed, weight = _target(template)
    fit = refine_affine(fixed, weight, brain, affine, _AFFINE_SPACING_MM, _AFFINE_ITERATIONS)
    return register_diffeomorphic(fixed, weight, brain, fit.fixed_to_moving, _COARSE_LEVELS)


def register_finely(brain: Volume, template: Template, start: Deformation) -> Deformation:
    """Refine a coarse warp, with the brain as it was classified."""
    fixed, weight = _target(template)
    return register_diffeomorphic(fixed, weight, brain, start, _FINE_LEVELS)


def _target(template: Template) -> tuple[Volume, Volume]:
    box = bounding_box(template.mask, _CROP_MARGIN_VOXELS)
    weight = dilate(template.mask, _OUTLINE_BAND_MM, template.grid.spacing_mm)
    return template.volume(template.t1 / PURE_WM).cropped(box), template.volume(weight).cropped(box)
