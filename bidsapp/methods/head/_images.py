"""Bring the images to the scales that the surfaces are fitted on, and find the head in them."""

from dataclasses import dataclass

import numpy as np

from bidsapp.compute.arrays import Array, Mask, as_float32
from bidsapp.volume.distance import distance_mm
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Volume
from bidsapp.volume.histogram import isodata
from bidsapp.volume.morphology import closing, connected_to, fill_holes
from bidsapp.volume.rescale import rescale
from bidsapp.volume.smooth_field import SmoothField

_SIGMA_MM = 0.5
# The T1w is corrected already.
_T1W_STIFFNESS_MM = 40.0
# The PDw's field may be as fine as that of Burkhardt's phantom.
PDW_STIFFNESS_MM = 12.0
# Gaps up to twice this, such as the skull, do not let the outside in (Burkhardt's d1).
_CLOSING_MM = 5.0
# Skin is darker than the classes' border where it fills only part of a voxel.
_SKIN_LEVEL = 0.35
_NEAREST_SCALP_MM = 12.0
# Most CSF is mixed with cortex. At its median, the wide CSF of the vertex would be half bone.
_PURE_CSF_QUANTILE = 0.25

# Fuzzy c-means classifies voxels this far apart.
_SAMPLE_MM = 3.0
# Its bias field is fitted on a grid of this spacing.
_FIT_MM = 6.0
_SHORTEST_WAVE_MM = 70.0
_MOST_ROUNDS = 40
_TOLERANCE = 0.01


@dataclass(frozen=True, eq=False)
class Contrasts:
    """A T1w scaled twice, with bone at 0: `soft` is 1 in muscle and GM, and `fluid` in CSF."""

    soft: Volume
    fluid: Volume
    head: Mask
    beyond_mm: Array


def t1w_contrasts(t1w: Volume, cavity: Mask, csf: Mask) -> Contrasts:
    """Scale the T1w by its bone, soft tissue and CSF, and mask the head."""
    spacing_mm = t1w.grid.spacing_mm
    smooth = gaussian(t1w.data, _SIGMA_MM, spacing_mm)
    # Fat must not take a class of its own from the darker tissues.
    capped = np.minimum(smooth, np.quantile(smooth[cavity], 0.95))
    classes = adaptive_fuzzy_c_means(Volume(capped, t1w.grid), 3, _T1W_STIFFNESS_MM)
    corrected, beyond_mm = smooth / classes.field, distance_mm(cavity, spacing_mm)
    air, soft = classes.centres[:2]
    bone = bone_level(corrected, beyond_mm)
    fluid = max(float(np.quantile(corrected[csf], _PURE_CSF_QUANTILE)), bone + 0.25 * (soft - bone))
    foreground = (corrected > air + _SKIN_LEVEL * (soft - air)) | (beyond_mm < 3)
    # Ghosts and noise are dropped before the closing could join them on.
    attached = connected_to(foreground, beyond_mm < _NEAREST_SCALP_MM)
    head = fill_holes(closing(attached, _CLOSING_MM, spacing_mm))
    return Contrasts(
        _between(corrected, bone, soft, t1w), _between(corrected, bone, fluid, t1w), head, beyond_mm
    )


def correct_pdw(pdw: Volume) -> Volume:
    """Divide the PDw by its bias field."""
    return Volume(pdw.data / adaptive_fuzzy_c_means(pdw, 2, PDW_STIFFNESS_MM).field, pdw.grid)


def pdw_contrast(aligned: Volume, seen: Mask, beyond_mm: Array) -> Volume:
    """Scale the PDw to 0 in bone and 1 at the brain's surface, by where it is `seen`."""
    rim = seen & (beyond_mm == 0)
    bone = bone_level(aligned.data, np.where(seen, beyond_mm, 0))
    return _between(aligned.data, bone, float(np.quantile(aligned.data[rim], 0.25)), aligned)


def bone_level(image: Array, beyond_mm: Array) -> float:
    """The darkest tissue around the brain. Zeros are out of the image's reach."""
    around = image[(beyond_mm > 1) & (beyond_mm < 8) & (image != 0)]
    return float(np.quantile(around, 0.1)) if around.size else 0.0


def _between(image: Array, low: float, high: float, like: Volume) -> Volume:
    return Volume(as_float32((image - low) / max(high - low, 1e-6 * abs(high))), like.grid)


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
