"""Where the skull is sought: between the outlines of the brain mask and of the head, by zone."""

from dataclasses import dataclass

import numpy as np

from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods.head._images import Contrasts
from bidsapp.methods.head._rays import STEP_MM, Rays
from bidsapp.volume.grid import Volume

# Even a thin scalp takes this much, so no bone is sought nearer to the air.
THINNEST_SKIN_MM = 2.5
# Below the vault, bone cannot be told from air, so a surface keeps near its usual place: lying
# 4.5 mm off costs as much as a clear edge gains.
BASE_COST_PER_MM2 = 0.05

# Enough to remove the steps of a mask's voxels.
_VOXEL_ROUNDS = 3

# Seen from its middle, any brain ends beyond this radius.
_NEAREST_CAVITY_MM = 10.0
# It ends at most this much further out.
_CAVITY_SPAN_MM = 120.0
# The smoothing spans a venous sinus's groove, and each pass fills part of what is left of it.
_GROOVE_ROUNDS = 16
_GROOVE_PASSES = 4

# Beyond the skull, the model takes in this much of the face and the neck.
_FARTHEST_SCALP_MM = 60.0
# Over the top of the head, a scalp this much thicker than elsewhere has something lying on it.
_BURDEN_MM = 5.0
# On the scale on which bone is 0 and muscle 1: the gap between the skin and such a thing.
_AIR_LEVEL = 0.25
# Ears and their canals are too narrow to count, so the scalp starts smooth.
_EAR_ROUNDS = 6
_PULL_PASSES = 8
# In each pass the outline pulls it by at most this much, which broad shapes follow and narrow
# ones cannot.
_LONGEST_PULL_MM = 1.5


@dataclass(frozen=True, eq=False)
class Zones:
    """What to expect on each ray, by its place in MNI space. Each zone fades from 1 to 0.

    `vault` lies above a plane from the brows to below the occipital pole. The temporal and neck
    muscles leave `bare` uncovered, and the sagittal `sinus` runs under its midline.
    """

    vault: Array
    bare: Array
    sinus: Array


def find_zones(in_template_mm: Array) -> Zones:
    x, y, z = in_template_mm.T
    height_mm = z + 12 - 0.2 * y
    crown = (height_mm - 50) / 20
    between_temples = np.minimum((55 - np.abs(x)) / 15, (height_mm - 10) / 15)
    vault = np.clip(0.5 + height_mm / 20, 0, 1)
    # The sinus widens from nothing at the forehead.
    sinus = np.clip((12 - np.abs(x)) / 8, 0, 1) * np.clip((60 - y) / 60, 0, 1) * vault
    return Zones(vault, np.clip(np.maximum(crown, between_temples), 0, 1), sinus)


@dataclass(frozen=True, eq=False)
class Scene:
    """What the skull's surfaces are fitted to. Arrays have one value for each ray.

    `pdw` is 0 in bone and 1 in the brain. It may be made from a T2w and the T1w.
    """

    rays: Rays
    t1w: Contrasts
    pdw: Volume | None
    has_pdw: Mask
    cavity_mm: Array
    scalp_mm: Array
    zones: Zones


def outline_cavity(rays: Rays, cavity: Volume) -> Array:
    """The brain mask's radii, with the grooves of the venous sinuses bridged."""
    from_mm = np.full(len(rays.sphere.vertices), _NEAREST_CAVITY_MM)
    found_mm = rays.fair(_outermost_mm(rays, cavity, from_mm, _CAVITY_SPAN_MM), _VOXEL_ROUNDS)
    radii_mm = found_mm
    for _ in range(_GROOVE_PASSES):
        radii_mm = np.maximum(found_mm, rays.fair(radii_mm, _GROOVE_ROUNDS))
    return rays.fair(radii_mm, _VOXEL_ROUNDS)


def fit_scalp(rays: Rays, t1w: Contrasts, cavity_mm: Array, bare: Array) -> Array:
    """The head mask's radii, without the ears and without what lies on the head."""
    found_mm = _outermost_mm(rays, Volume(t1w.head, t1w.soft.grid), cavity_mm, _FARTHEST_SCALP_MM)
    return _without_ears(rays, _without_burdens(rays, t1w, found_mm, cavity_mm, bare))


def _without_burdens(
    rays: Rays, t1w: Contrasts, found_mm: Array, cavity_mm: Array, bare: Array
) -> Array:
    """Where the bare vault's scalp is far too thick, end it at the first air beyond the usual."""
    usual_mm = float(np.median((found_mm - cavity_mm)[bare > 0.5]))
    beyond_mm = cavity_mm[:, None] + np.arange(usual_mm, usual_mm + _FARTHEST_SCALP_MM, STEP_MM)
    air = rays.sample(t1w.soft, beyond_mm) < _AIR_LEVEL
    first_air_mm = beyond_mm[:, 0] + STEP_MM * np.where(air.any(axis=1), air.argmax(axis=1), 0)
    burdened = (bare == 1) & (found_mm > cavity_mm + usual_mm + _BURDEN_MM)
    return np.where(burdened, np.minimum(first_air_mm, beyond_mm[:, 0] + _BURDEN_MM), found_mm)


def _without_ears(rays: Rays, found_mm: Array) -> Array:
    radii_mm = rays.smooth(found_mm, _EAR_ROUNDS)
    for _ in range(_PULL_PASSES):
        pull_mm = np.clip(found_mm - radii_mm, -_LONGEST_PULL_MM, _LONGEST_PULL_MM)
        radii_mm = rays.fair(radii_mm + pull_mm, _VOXEL_ROUNDS)
    return radii_mm


def _outermost_mm(rays: Rays, mask: Volume, from_mm: Array, span_mm: float) -> Array:
    """Where each ray leaves a mask for the last time; `from_mm` if it never meets it."""
    radii_mm = from_mm[:, None] + np.arange(0, span_mm, STEP_MM)
    inside = (rays.sample(mask, radii_mm) > 0.5) & (radii_mm <= rays.reach_mm(mask.grid)[:, None])
    steps = np.where(inside.any(axis=1), inside.shape[1] - inside[:, ::-1].argmax(axis=1) - 0.5, 0)
    return np.asarray(from_mm + STEP_MM * steps)
