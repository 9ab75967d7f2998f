"""Find the brain: an affine registration that needs no origin, mask or bias correction."""

from collections.abc import Iterable
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from bidsapp.atlas.template import Template
from bidsapp.checks.tissue import POOR_ALIGNMENT
from bidsapp.compute.arrays import Array
from bidsapp.compute.threads import parallel_map
from bidsapp.methods.tissue._intensity.tissue_scale import PURE_WM
from bidsapp.registration.affine import AffineFit, refine_affine, search_poses
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Volume, scaling_about
from bidsapp.volume.morphology import dilate, erode
from bidsapp.volume.rescale import coarsen

# The template has no head, so it is compared up to the dark band of CSF and bone around it.
_SKULL_BAND_MM = 4.0
# On the tissue scale, that band lies between the two.
_SKULL_BAND_LEVEL = 0.5
# A fit from within starts this much smaller, by about a scalp and skull on each side of the head.
_INNER_START_SCALE = 0.87
# It leaves out the template down to this depth.
_SURFACE_ZONE_MM = 12.0

# The images are kept a little finer than the finest fit.
_IMAGE_SPACING_MM = 2.0
# The search tries so many poses that it needs a coarse grid.
_SEARCH_SPACING_MM = 8.0
# It takes what is smoother than that grid for the broad shape.
_BROAD_SIGMA_MM = 8.0

# Bright tissue is at this percentile of the head.
_BRIGHT_PERCENTILE = 90
# Scalp fat is capped at this multiple of it, or it would set the local brightness on its own.
_FAT_CAP = 3
# The local brightness is a mean over more than a gyrus, and over less than a coil's fall-off.
_BRIGHTNESS_SIGMA_MM = 15
# That mean holds GM and CSF too. WM is about this much brighter, and so comes out near 1 as in the
# template.
_WM_PER_MEAN = 1.2
# What is still much brighter than WM is fat, which the template lacks.
_BRIGHTEST_SHARE_OF_WM = 1.5
# As a share of bright tissue: it keeps the noise of the air from being raised to a tissue's level.
_BRIGHTNESS_FLOOR = 0.03
# Against dividing by 0 in a blanked region.
_LEAST_WEIGHT = 1e-6


class _Schedule(NamedTuple):
    spacing_mm: float
    iterations: int


# Coarse fits are cheap and reach far, so every start gets them. Only the best gets the last.
_ROUGH_FIT = _Schedule(spacing_mm=6.0, iterations=15)
_INNER_FIT = _Schedule(spacing_mm=4.5, iterations=15)
_RANKING_FIT = _Schedule(spacing_mm=4.0, iterations=8)
_FINAL_FIT = _Schedule(spacing_mm=3.0, iterations=25)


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
    _Search(
        _turns(range(-36, 37, 18), (-20, 0, 20), (-20, 0, 20)), sizes=(0.8, 0.93), starts_refined=3
    ),
    _Search(
        _turns(range(-60, 61, 15), range(-30, 31, 15), range(-45, 46, 15)),
        sizes=(0.7, 0.8, 0.9),
        starts_refined=10,
    ),
    _Search(
        Rotation.concatenate(
            [axes * _turns((-20, 0, 20), (0,), (0,)) for axes in Rotation.create_group("O")]
        ),
        sizes=(0.7, 0.8, 0.92),
        starts_refined=10,
    ),
)


def locate_brain(head: Volume, template: Template) -> AffineFit:
    """The affine from template to scanner coordinates, with its local correlation."""
    moving = _flatten(coarsen(head, _IMAGE_SPACING_MM))
    with_band = np.where(template.mask, template.t1, _SKULL_BAND_LEVEL)
    brain = coarsen(template.volume(with_band / PURE_WM), _IMAGE_SPACING_MM)
    inside = coarsen(template.volume(template.mask), _IMAGE_SPACING_MM).data > 0.5
    weight = Volume(dilate(inside, _SKULL_BAND_MM, brain.grid.spacing_mm), brain.grid)
    interior = Volume(erode(inside, _SURFACE_ZONE_MM, brain.grid.spacing_mm), brain.grid)

    def roughly(start: AffineFit) -> Array:
        return refine_affine(
            brain, weight, moving, start.fixed_to_moving, *_ROUGH_FIT
        ).fixed_to_moving

    def from_within(outer: Array) -> Array:
        # Behind a thin skull, coarse images pass the scalp off as the brain's surface. A smaller
        # start, guided by the inner structures alone, finds the true one.
        smaller = outer @ scaling_about(brain.grid.centre_mm, _INNER_START_SCALE)
        return refine_affine(brain, interior, moving, smaller, *_INNER_FIT).fixed_to_moving

    def refine(starts: list[AffineFit]) -> list[AffineFit]:
        def finish(job: tuple[Array, bool]) -> AffineFit:
            outer, is_inner = job
            pose = from_within(outer) if is_inner else outer
            return refine_affine(brain, weight, moving, pose, *_RANKING_FIT)

        outers = parallel_map(roughly, starts)
        return parallel_map(finish, [(outer, inner) for inner in (True, False) for outer in outers])

    pattern, scene = _detail(brain), _detail(moving)
    results = []
    for search in _SEARCHES:
        matrices = [size * matrix for matrix in search.turns.as_matrix() for size in search.sizes]
        starts = search_poses(pattern, weight, scene, matrices, spacing_mm=_SEARCH_SPACING_MM)
        best = _best(refine(starts[: search.starts_refined]))
        results.append(refine_affine(brain, weight, moving, best.fixed_to_moving, *_FINAL_FIT))
        if results[-1].similarity >= POOR_ALIGNMENT.low:
            break
    return _best(results)


def _best(fits: Iterable[AffineFit]) -> AffineFit:
    return max(fits, key=lambda fit: fit.similarity)


def _detail(image: Volume) -> Volume:
    """Remove the broad shape, which any bright blob of a head's size would match."""
    broad = gaussian(image.data, _BROAD_SIGMA_MM, image.grid.spacing_mm)
    return Volume(2 * (image.data - broad), image.grid)


def _flatten(head: Volume) -> Volume:
    """Divide by the local tissue brightness, so that a coil's fall-off cannot hide the brain."""
    bright = float(np.percentile(head.data[head.data > head.data.mean()], _BRIGHT_PERCENTILE))
    image = np.clip(head.data / bright, 0, _FAT_CAP)
    wm = _WM_PER_MEAN * _local_brightness(image, head.grid.spacing_mm) + _BRIGHTNESS_FLOOR
    return Volume(np.minimum(image / wm, _BRIGHTEST_SHARE_OF_WM), head.grid)


def _local_brightness(image: Array, spacing_mm: Array) -> Array:
    """A mean in which voxels count by the root of their intensity, so that air hardly does."""
    root = np.sqrt(image)
    total = gaussian(image * root, _BRIGHTNESS_SIGMA_MM, spacing_mm)
    return np.asarray(total / (gaussian(root, _BRIGHTNESS_SIGMA_MM, spacing_mm) + _LEAST_WEIGHT))
