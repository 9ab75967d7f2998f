"""Find the brain: an affine registration that needs no origin, mask or bias correction."""

from itertools import product

import numpy as np
from scipy.spatial.transform import Rotation

from bidsapp.atlas.template import Template
from bidsapp.volume.arrays import Array
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Volume, scaling_about
from bidsapp.volume.morphology import dilate, erode
from bidsapp.volume.registration.affine import AffineFit, refine_affine
from bidsapp.volume.registration.search import search_poses
from bidsapp.volume.rescale import coarsen

# The template has no head, so it is compared up to the dark band of CSF and bone around it.
_SKULL_BAND_MM = 4.0
_SURFACE_ZONE_MM = 12.0
# Sizes against the template, which is larger than most adult brains.
_SIZES = (0.8, 0.93)
# Degrees about the left-right, front-back and vertical axes. Nodding varies most.
_USUAL_TURNS = [
    *((pitch, 0, 0) for pitch in range(-45, 46, 15)),
    *product((-30, 0, 30), (-25, 0, 25), (-25, 25)),
    *product((-30, 0, 30), (-25, 25), (0,)),
]
_STARTS_REFINED = 4
# Heads that are found reach 0.3 and more; a pose in the neck or upside down stays near 0.15.
CONVINCING_SIMILARITY = 0.22


def locate_brain(head: Volume, template: Template) -> AffineFit:
    """The affine from template to scanner coordinates, with its local correlation."""
    moving = _flatten(coarsen(head, 2.0))
    brain = coarsen(template.volume(np.where(template.mask, template.t1, 0.5) / 3), 2.0)
    inside = coarsen(template.volume(template.mask), 2.0).data > 0.5
    weight = Volume(dilate(inside, _SKULL_BAND_MM, brain.grid.spacing_mm), brain.grid)
    interior = Volume(erode(inside, _SURFACE_ZONE_MM, brain.grid.spacing_mm), brain.grid)

    def best_of(turns: Rotation) -> AffineFit:
        matrices = [size * matrix for matrix in turns.as_matrix() for size in _SIZES]
        starts = search_poses(brain, weight, moving, matrices, spacing_mm=8.0)[:_STARTS_REFINED]
        fits = [refine_affine(brain, weight, moving, s.fixed_to_moving, 6.0, 20) for s in starts]
        coarse = max(fits, key=lambda fit: fit.similarity).fixed_to_moving
        # Behind a thin skull, coarse images pass the scalp off as the brain's surface. Smaller
        # starts, guided by the inner structures alone, find the true one.
        poses = [coarse]
        for shrink in (0.92, 0.84):
            start = coarse @ scaling_about(brain.grid.centre_mm, shrink)
            poses.append(refine_affine(brain, interior, moving, start, 4.0, 15).fixed_to_moving)
        fits = [refine_affine(brain, weight, moving, pose, 3.0, 20) for pose in poses]
        return max(fits, key=lambda fit: fit.similarity)

    fit = best_of(Rotation.from_euler("xyz", _USUAL_TURNS, degrees=True))
    if fit.similarity < CONVINCING_SIMILARITY:
        # The header may name the axes wrongly: try the 24 ways to lay a head along them.
        nods = Rotation.from_euler("x", [[-20], [0], [20]], degrees=True)
        turns = Rotation.concatenate([turn * nods for turn in Rotation.create_group("O")])
        fit = max(fit, best_of(turns), key=lambda fit: fit.similarity)
    return fit


def _flatten(head: Volume) -> Volume:
    """Divide by the local tissue brightness, so that a coil's fall-off cannot hide the brain."""
    spacing_mm = head.grid.spacing_mm
    bright = float(np.percentile(head.data[head.data > head.data.mean()], 90))
    # Scalp fat is capped, or it would set the local brightness on its own.
    image = np.clip(head.data / bright, 0, 3)
    root = np.sqrt(image)
    local: Array = gaussian(image * root, 15, spacing_mm) / (gaussian(root, 15, spacing_mm) + 1e-6)
    return Volume(np.minimum(image / (1.2 * local + 0.03), 1.5), head.grid)
