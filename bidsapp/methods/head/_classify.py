"""Intensity classes by adaptive fuzzy c-means, with its bias field."""

from dataclasses import dataclass

import numpy as np

from bidsapp.compute.arrays import Array, as_float32
from bidsapp.volume.grid import Volume
from bidsapp.volume.histogram import isodata
from bidsapp.volume.rescale import rescale
from bidsapp.volume.smooth_field import SmoothField

_SAMPLE_MM, _FIT_MM, _SHORTEST_WAVE_MM = 3.0, 6.0, 70.0
_MOST_ROUNDS, _TOLERANCE = 40, 0.01


@dataclass(frozen=True, eq=False)
class Classes:
    """The `centres`, ascending, of the image divided by `field`."""

    centres: Array
    field: Array


def adaptive_fuzzy_c_means(image: Volume, count: int, stiffness_mm: float) -> Classes:
    """Pham and Prince's method, with the field solved in low-order cosines on a coarse grid."""
    # Single voxels are picked, not averaged, since averaging would mix the classes.
    sparse = image.grid.with_spacing(np.maximum(image.grid.spacing_mm, _SAMPLE_MM)).shape
    values = rescale(image.data, sparse, "nearest")
    fit_grid = image.grid.with_spacing(np.maximum(image.grid.spacing_mm, _FIT_MM))
    smooth, field = SmoothField(fit_grid, _SHORTEST_WAVE_MM), np.ones(sparse, np.float32)
    centres, earlier = as_float32(isodata(values, count)), np.zeros((count, *sparse), np.float32)
    floor = np.float32(1e-4 * centres[-1]) ** 2
    for _ in range(_MOST_ROUNDS):
        memberships = 1 / ((values - field * centres[:, None, None, None]) ** 2 + floor)
        memberships /= memberships.sum(axis=0)
        squares = (memberships**2).reshape(count, -1)
        centres = squares @ (field * values).ravel() / (squares @ (field**2).ravel())
        weight = rescale((centres**2 @ squares).reshape(sparse), fit_grid.shape) + floor
        pull = rescale((centres @ squares).reshape(sparse) * values, fit_grid.shape)
        mean = float(pull.sum() / weight.sum())
        smooth.fit(pull / weight / mean, weight, stiffness_mm)
        field = _bounded(smooth.evaluate(sparse))
        if np.quantile(np.abs(memberships - earlier)[0], 0.999) < _TOLERANCE:
            break
        earlier = memberships
    return Classes(np.sort(centres), _bounded(smooth.evaluate(image.grid.shape)))


def _bounded(field: Array) -> Array:
    # Outside the head the field is a guess, which must not lift noise into tissue.
    return np.asarray(np.clip(field, 0.45, 2.2))
