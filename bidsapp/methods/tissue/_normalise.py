"""Diffeomorphic registration of the extracted brain to the template."""

import numpy as np

from bidsapp.atlas.template import Template
from bidsapp.volume.arrays import Array, Mask
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Volume, bounding_box
from bidsapp.volume.morphology import dilate
from bidsapp.volume.registration.affine import refine_affine
from bidsapp.volume.registration.deformation import Deformation
from bidsapp.volume.registration.diffeomorphic import Level, register_diffeomorphic
from bidsapp.volume.threads import by_slabs

_COARSE_LEVELS = (Level(6.0, 20), Level(4.0, 30), Level(2.0, 20))
_FINE_LEVELS = (Level(2.0, 10), Level(1.5, 25))


def brain_only(scaled: Volume, tissue: Mask) -> Volume:
    """The image to register: all that is not brain tissue is CSF, as in the template."""

    def blend(values: Array, near: Array) -> Array:
        return np.asarray((1 + np.minimum(2 * near, 1) * np.clip(values - 1, 0, 2.2)) / 3)

    near = gaussian(tissue, 1.0, scaled.grid.spacing_mm)
    return Volume(by_slabs(blend, scaled.data, near), scaled.grid)


def register_coarsely(brain: Volume, template: Template, affine: Array) -> Deformation:
    """Fit the outline and the ventricles: enough to guide the segmentation."""
    fixed, weight = _target(template)
    affine = refine_affine(fixed, weight, brain, affine, 3.0, 15).fixed_to_moving
    return register_diffeomorphic(fixed, weight, brain, affine, _COARSE_LEVELS)


def register_finely(brain: Volume, template: Template, start: Deformation) -> Deformation:
    fixed, weight = _target(template)
    return register_diffeomorphic(fixed, weight, brain, start, _FINE_LEVELS)


def _target(template: Template) -> tuple[Volume, Volume]:
    box = bounding_box(template.mask, 8)
    weight = dilate(template.mask, 5.0, template.grid.spacing_mm)
    return template.volume(template.t1 / 3).cropped(box), template.volume(weight).cropped(box)
