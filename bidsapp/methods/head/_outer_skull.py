"""The outer skull: the first step down to bone, coming in from the skin.

As in Burkhardt 2000, it is seen on the T1w and sought from outside, so that the bright diploë
cannot catch it. He paints the outer 7 mm of the head bright; here skin and fascia have depths
that shrink with a thin scalp. Costs are in the unit of `_pipeline`: a clear edge gains 1.

The "way" is the distance from the inner skull to the air, straight across the layers. A ray
crosses them at a slant, and is longer by the factor `slant`.
"""

import numpy as np

from bidsapp.compute.arrays import Array
from bidsapp.methods.head._rays import STEP_MM, best_radii, edge_strength, settle
from bidsapp.methods.head._scene import BASE_COST_PER_MM2, THINNEST_SKIN_MM, Scene

# Candidates end far enough beyond the thickest skull for an edge to show there.
_THICKEST_SKULL_MM = 16.0
_LAST_OFFSET_MM = _THICKEST_SKULL_MM + 3
# From a T1w alone, the inner skull may lie this far inside the bone. A search from there would
# find no room for a thin skull, and take the scalp's fascia for it.
_T1W_SLACK_MM = 1.0

# Levels are those of the T1w, with bone at 0 and muscle at 1. On the bare vault, what counts as
# free of bone is this share of the ray's brightest fat.
_FAT_SHARE = 0.85
# That level is at most this far from muscle.
_MOST_BELOW_MUSCLE = 0.2
_MOST_ABOVE_MUSCLE = 0.6
# That fat is sought beyond the inner table.
_INNER_TABLE_MM = 2
# It is smoothed against noise and single vessels.
_FAT_ROUNDS = 6

# A dark layer outside a candidate costs by how much the image brightens again under it. From this
# step on it is certainly a table.
_CERTAIN_TABLE_STEP = 0.4
# A certain table costs as much as the best edge gains.
_COST_PER_TABLE_STEP = 2.5
# Dark lines in this outer share of the way, and at most this deep, may be fascia and are free.
_FASCIA_SHARE = 0.55
_DEEPEST_FASCIA_MM = 7.0

# This outer share of the way, within the limits of a skin's thickness, is never bone.
_SKIN_SHARE = 0.4
_THICKEST_SKIN_MM = 4.0

# Bone takes about this share of the way, up to the usual thickness.
_SKULL_SHARE = 0.45
_USUAL_SKULL_MM = 6.5
# Skulls vary, so on the vault the pull to that thickness only decides between similar edges.
_VAULT_COST_PER_MM2 = 0.006

# The pull to the scalp's shape.
_UNEVEN_COST_PER_MM2 = 0.06
# It stops rising 4 mm off, just under the gain of a clear edge, so that such an edge may stay.
_MOST_UNEVEN_MM2 = 16
# The second pass has a better shape to go by.
_EVENING_PASSES = 2
# The scalp's prevailing depth is a median over some centimetres, found by passes of weighted means.
_DEPTH_ROUNDS = 150
_MEDIAN_PASSES = 4
# Rays under muscle keep this weight, or the means would divide by 0.
_LEAST_WEIGHT = 1e-3
# For the same reason, a depth counts as at least this far from the median.
_LEAST_DEVIATION_MM = 0.5
# The thinnest layer of scalp or skull that a surface could skip.
_LAYER_MM = 2.5

# The outer table's darkest point is sought about this far under the chosen edge.
_TABLE_DEPTH_MM = 1
_TABLE_RANGE_MM = 1.5
# Of the step from bone to muscle. A fainter table is not stretched further, or noise would be too.
_LEAST_TABLE_CONTRAST = 0.4


def fit_outer_skull(scene: Scene, inner_mm: Array) -> Array:
    """Find the outer skull's radius on each ray, given those of the inner skull."""
    inner_mm = inner_mm - _T1W_SLACK_MM * scene.zones.vault * ~scene.has_pdw
    rays, offsets_mm = scene.rays, np.arange(0, _LAST_OFFSET_MM, STEP_MM)
    candidates_mm, slant = inner_mm[:, None] + offsets_mm, rays.slant(inner_mm)
    way_mm = (scene.scalp_mm - inner_mm) / slant
    soft = rays.sample(scene.t1w.soft, candidates_mm)
    bone = _bone(scene, candidates_mm, offsets_mm, soft)
    cost = (
        _cost_of_passed_table(scene, candidates_mm, bone, way_mm, slant)
        - edge_strength(bone)
        + _cost_of_lying_in_skin(scene, candidates_mm, way_mm, slant)
        + _cost_of_unusual_thickness(scene, offsets_mm, way_mm, slant)
    )
    radii_mm = best_radii(rays, candidates_mm, cost)
    for _ in range(_EVENING_PASSES):
        uneven = _cost_of_uneven_scalp(scene, candidates_mm, radii_mm)
        radii_mm = best_radii(rays, candidates_mm, cost + uneven)
    table = _outer_table(candidates_mm, radii_mm, _with_bright_fascia(scene, candidates_mm, soft))
    return settle(rays, radii_mm, candidates_mm, table, scene.zones.vault)


def uneven_share(scene: Scene, outer_mm: Array) -> float:
    """How much of the bare vault lies more than a thin layer off the scalp's shape."""
    apart_mm = np.abs(outer_mm - _parallel_to_scalp_mm(scene, outer_mm))
    return float(np.average(apart_mm > _LAYER_MM, weights=scene.zones.bare))


def _bone(scene: Scene, candidates_mm: Array, offsets_mm: Array, soft: Array) -> Array:
    """Rate each candidate with 1 in bone and 0 in soft tissue.

    A thin outer table between fat and marrow is only as dark as muscle. Where there is no muscle,
    that is dark enough.
    """
    in_head = candidates_mm < scene.scalp_mm[:, None]
    brightest = (soft * in_head * (offsets_mm > _INNER_TABLE_MM)).max(axis=1)
    fat = scene.rays.smooth(brightest, _FAT_ROUNDS)
    above_muscle = np.clip(_FAT_SHARE * fat - 1, -_MOST_BELOW_MUSCLE, _MOST_ABOVE_MUSCLE)
    boneless = 1 + scene.zones.bare * above_muscle
    return np.asarray(1 - (soft / boneless[:, None]).clip(0, 1))


def _cost_of_passed_table(
    scene: Scene, candidates_mm: Array, bone: Array, way_mm: Array, slant: Array
) -> Array:
    """A dark layer that ends outside a candidate was the outer table, so the first edge wins."""
    fascia_mm = slant * np.minimum(_FASCIA_SHARE * way_mm, _DEEPEST_FASCIA_MM)
    under_fascia = candidates_mm < (scene.scalp_mm - fascia_mm)[:, None]
    inwards = (bone * under_fascia)[:, ::-1]
    brightening = np.maximum.accumulate(inwards, axis=1) - inwards
    largest_step = np.maximum.accumulate(brightening, axis=1)[:, ::-1]
    return np.asarray(_COST_PER_TABLE_STEP * np.minimum(largest_step, _CERTAIN_TABLE_STEP))


def _cost_of_lying_in_skin(
    scene: Scene, candidates_mm: Array, way_mm: Array, slant: Array
) -> Array:
    """Charge 1 in the skin and beyond it, which cancels any edge there."""
    skin_mm = slant * np.clip(_SKIN_SHARE * way_mm, THINNEST_SKIN_MM, _THICKEST_SKIN_MM)
    return np.asarray(candidates_mm > (scene.scalp_mm - skin_mm)[:, None], float)


def _cost_of_unusual_thickness(
    scene: Scene, offsets_mm: Array, way_mm: Array, slant: Array
) -> Array:
    """Where the image says little, as at the base, the skull is a shell of the usual thickness."""
    usual_mm = np.minimum(_SKULL_SHARE * way_mm, _USUAL_SKULL_MM)
    cost_per_mm2 = _VAULT_COST_PER_MM2 + BASE_COST_PER_MM2 * (1 - scene.zones.vault)
    thickness_mm = offsets_mm / slant[:, None]
    return np.asarray(cost_per_mm2[:, None] * (thickness_mm - usual_mm[:, None]) ** 2)


def _cost_of_uneven_scalp(scene: Scene, candidates_mm: Array, radii_mm: Array) -> Array:
    """The scalp's thickness changes slowly, which exposes a patch that took the wrong layer."""
    expected_mm = _parallel_to_scalp_mm(scene, radii_mm)
    apart_mm2 = np.minimum((candidates_mm - expected_mm[:, None]) ** 2, _MOST_UNEVEN_MM2)
    return np.asarray(_UNEVEN_COST_PER_MM2 * scene.zones.bare[:, None] * apart_mm2)


def _parallel_to_scalp_mm(scene: Scene, radii_mm: Array) -> Array:
    """Find the radii at the depth that prevails within some centimetres, away from muscle."""
    depth_mm, weight = scene.scalp_mm - radii_mm, scene.zones.bare + _LEAST_WEIGHT
    trust = weight
    for _ in range(_MEDIAN_PASSES):
        total, mass = scene.rays.smooth(np.column_stack([trust * depth_mm, trust]), _DEPTH_ROUNDS).T
        prevailing_mm = total / mass
        trust = weight / np.maximum(np.abs(depth_mm - prevailing_mm), _LEAST_DEVIATION_MM)
    return np.asarray(scene.scalp_mm - prevailing_mm)


def _with_bright_fascia(scene: Scene, candidates_mm: Array, soft: Array) -> Array:
    """Brighten the fascia by the PDw, since on a T1w it is as dark as bone."""
    if scene.pdw is None:
        return soft
    both = np.maximum(soft, (soft + scene.rays.sample(scene.pdw, candidates_mm)) / 2)
    return np.where(scene.has_pdw[:, None], both, soft)


def _outer_table(candidates_mm: Array, radii_mm: Array, soft: Array) -> Array:
    """Scale to 1 at the darkest point under the chosen edge, and 0 in muscle.

    The elastic force stops at one half of this, which is Burkhardt's threshold between the two
    darkest classes, taken for each ray.
    """
    near = np.abs(candidates_mm - radii_mm[:, None] + _TABLE_DEPTH_MM) <= _TABLE_RANGE_MM
    darkest = np.where(near, soft, 1).min(axis=1, keepdims=True)
    table = 1 - (soft - darkest) / np.maximum(1 - darkest, _LEAST_TABLE_CONTRAST)
    return np.asarray(table.clip(0, 1))
