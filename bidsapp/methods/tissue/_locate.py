"""Find the brain: an affine registration that needs no origin, mask or bias correction."""

from collections.abc import Iterable
from itertools import product
from typing import NamedTuple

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
from bidsapp.volume.threads import side_by_side

# The template has no head, so it is compared up to the dark band of CSF and bone around it.
_SKULL_BAND_MM = 4.0
_SURFACE_ZONE_MM = 12.0
# Heads that are found reach 0.3 and more; a pose in the neck or upside down stays near 0.15.
CONVINCING_SIMILARITY = 0.25


class _Search(NamedTuple):
    """Sizes are against the template, which is larger than most adult brains."""

    turns: Rotation
    sizes: tuple[float, ...]
    starts_refined: int


def _turns(*degrees: Iterable[int]) -> Rotation:
    """Every combination of nodding, leaning sideways and turning."""
    return Rotation.from_euler("xyz", list(product(*degrees)), degrees=True)


# Each runs only if those before it found nothing convincing. The last is for headers that name
# the axes wrongly: it tries the 24 ways to lay a head along them.
_SEARCHES = (
    _Search(_turns(range(-36, 37, 18), (-20, 0, 20), (-20, 0, 20)), (0.8, 0.93), 3),
    _Search(
        _turns(range(-60, 61, 15), range(-30, 31, 15), range(-45, 46, 15)), (0.7, 0.8, 0.9), 10
    ),
    _Search(
        Rotation.concatenate(
            [axes * _turns((-20, 0, 20), (0,), (0,)) for axes in Rotation.create_group("O")]
        ),
        (0.7, 0.8, 0.92),
        10,
    ),
)


def locate_brain(head: Volume, template: Template) -> AffineFit:
    """The affine from template to scanner coordinates, with its local correlation."""
    moving = _flatten(coarsen(head, 2.0))
    brain = coarsen(template.volume(np.where(template.mask, template.t1, 0.5) / 3), 2.0)
    inside = coarsen(template.volume(template.mask), 2.0).data > 0.5
    weight = Volume(dilate(inside, _SKULL_BAND_MM, brain.grid.spacing_mm), brain.grid)
    interior = Volume(erode(inside, _SURFACE_ZONE_MM, brain.grid.spacing_mm), brain.grid)

    def roughly(start: AffineFit) -> Array:
        return refine_affine(brain, weight, moving, start.fixed_to_moving, 6.0, 15).fixed_to_moving

    def from_within(outer: Array) -> Array:
        # Behind a thin skull, coarse images pass the scalp off as the brain's surface. A smaller
        # start, guided by the inner structures alone, finds the true one.
        smaller = outer @ scaling_about(brain.grid.centre_mm, 0.87)
        return refine_affine(brain, interior, moving, smaller, 4.5, 15).fixed_to_moving

    def refine(starts: list[AffineFit]) -> list[AffineFit]:
        def finish(job: tuple[Array, bool]) -> AffineFit:
            outer, is_inner = job
            pose = from_within(outer) if is_inner else outer
            return refine_affine(brain, weight, moving, pose, 4.0, 8)

        outers = side_by_side(roughly, starts)
        return side_by_side(finish, [(one, inner) for inner in (True, False) for one in outers])

    pattern, scene = _detail(brain), _detail(moving)
    results = []
    for search in _SEARCHES:
        matrices = [size * matrix for matrix in search.turns.as_matrix() for size in search.sizes]
        starts = search_poses(pattern, weight, scene, matrices, spacing_mm=8.0)
        best = _best(refine(starts[: search.starts_refined]))
        results.append(refine_affine(brain, weight, moving, best.fixed_to_moving, 3.0, 25))
        if results[-1].similarity >= CONVINCING_SIMILARITY:
            break
    return _best(results)


def _best(fits: Iterable[AffineFit]) -> AffineFit:
    return max(fits, key=lambda fit: fit.similarity)


def _detail(image: Volume) -> Volume:
    """Remove the broad shape, which any bright blob of a head's size would match."""
    return Volume(2 * (image.data - gaussian(image.data, 8.0, image.grid.spacing_mm)), image.grid)


def _flatten(head: Volume) -> Volume:
    """Divide by the local tissue brightness, so that a coil's fall-off cannot hide the brain."""
    spacing_mm = head.grid.spacing_mm
    bright = float(np.percentile(head.data[head.data > head.data.mean()], 90))
    # Scalp fat is capped, or it would set the local brightness on its own.
    image = np.clip(head.data / bright, 0, 3)
    root = np.sqrt(image)
    local: Array = gaussian(image * root, 15, spacing_mm) / (gaussian(root, 15, spacing_mm) + 1e-6)
    return Volume(np.minimum(image / (1.2 * local + 0.03), 1.5), head.grid)
