"""The scalp and the two sides of the skull."""

from dataclasses import dataclass

import numpy as np

from bidsapp.methods.head._elastic import STEP_MM, best_radii, edge_strength, settle
from bidsapp.methods.head._images import Contrasts
from bidsapp.methods.head._shell import Rays
from bidsapp.methods.head._zones import Zones
from bidsapp.volume.arrays import Array, Mask
from bidsapp.volume.grid import Volume

# Beyond the skull, the model takes in this much of the face and the neck.
_FARTHEST_SCALP_MM = 60.0
# From the brain mask to the bone: dura, and at most a venous sinus.
_DURA_MM, _SINUS_MM = 0.5, 8.0
# Bone takes about this share of the way from the brain to the air, up to the usual thickness.
_SKULL_SHARE, _USUAL_SKULL_MM, _THICKEST_SKULL_MM = 0.45, 6.5, 16.0
# The outer part of that way is never bone, and dark lines near it may be fascia.
_SKIN_SHARE, _SKIN_MM = 0.4, (2.5, 4.0)
_FASCIA_MM = 7.0
# Over the top of the head, a scalp this much thicker than elsewhere has something lying on it.
_BURDEN_MM = 5.0
# Fat and marrow, on the scale on which muscle is 1.
_FAT = 1.1
# The thinnest layer of scalp or skull that a surface could skip.
_LAYER_MM = 2.5


@dataclass(frozen=True, eq=False)
class Scene:
    """What the skull's surfaces are fitted to. Arrays have one value for each ray.

    `pdw` is 0 in bone and 1 in the brain.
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
    found_mm = rays.fair(
        _outermost_mm(rays, cavity, np.full(len(rays.sphere.vertices), 10.0), 120.0), 3
    )
    radii_mm = found_mm
    for _ in range(4):
        radii_mm = np.maximum(found_mm, rays.fair(radii_mm, 16))
    return rays.fair(radii_mm, 3)


def fit_scalp(rays: Rays, t1w: Contrasts, cavity_mm: Array, bare: Array) -> Array:
    found_mm = _outermost_mm(rays, Volume(t1w.head, t1w.soft.grid), cavity_mm, _FARTHEST_SCALP_MM)
    usual_mm = float(np.median((found_mm - cavity_mm)[bare > 0.5]))
    beyond_mm = cavity_mm[:, None] + np.arange(usual_mm, usual_mm + _FARTHEST_SCALP_MM, STEP_MM)
    air = rays.sample(t1w.soft, beyond_mm) < 0.25
    first_air_mm = beyond_mm[:, 0] + STEP_MM * np.where(air.any(axis=1), air.argmax(axis=1), 0)
    burdened = (bare == 1) & (found_mm > cavity_mm + usual_mm + _BURDEN_MM)
    found_mm[burdened] = np.minimum(first_air_mm, beyond_mm[:, 0] + _BURDEN_MM)[burdened]
    # Ears and their canals are too narrow to count.
    radii_mm = rays.smooth(found_mm, 6)
    for _ in range(8):
        radii_mm = rays.fair(radii_mm + np.clip(found_mm - radii_mm, -1.5, 1.5), 3)
    return radii_mm


def fit_inner_skull(scene: Scene) -> Array:
    """The first step down to bone outside the brain mask."""
    rays, has_pdw, zones = scene.rays, scene.has_pdw, scene.zones
    offsets_mm = np.arange(-4, _SINUS_MM + 2, STEP_MM)
    candidates_mm = scene.cavity_mm[:, None] + offsets_mm
    filled = rays.sample(scene.t1w.fluid, candidates_mm).clip(0, 1)
    if scene.pdw is not None:
        filled[has_pdw] = rays.sample(scene.pdw, candidates_mm)[has_pdw].clip(0, 1)
    # Bone or marrow inside a candidate counts against it.
    marrow = 2 * (rays.sample(scene.t1w.soft, candidates_mm) - _FAT).clip(0, 0.5)
    marrow *= 1 - zones.sinus[:, None]
    usual_mm = (_DURA_MM + _SINUS_MM / 3 * zones.sinus)[:, None]
    passed = STEP_MM * np.cumsum(
        (offsets_mm > -1) * (np.clip(1 - 2 * filled, 0, 1) + marrow), axis=1
    )
    doubt = np.where(has_pdw, 0.003, 0.02) * (1 - 0.6 * zones.sinus) + 0.05 * (
        1 - scene.zones.vault
    )
    cost = 0.6 * passed - edge_strength(filled) + doubt[:, None] * (offsets_mm - usual_mm) ** 2
    cost += 0.15 * ~has_pdw[:, None] * np.maximum(-offsets_mm, 0)
    cost += (
        np.clip(candidates_mm + 2 * _SKIN_MM[0] - scene.scalp_mm[:, None], 0, 2)
        * scene.zones.vault[:, None]
    )
    return settle(
        rays,
        best_radii(rays, candidates_mm, cost),
        candidates_mm,
        filled,
        scene.zones.vault * has_pdw,
    )


def fit_outer_skull(scene: Scene, inner_mm: Array) -> Array:
    """The first step down to bone, coming in from the skin, so that the diploë cannot catch it."""
    rays, offsets_mm = scene.rays, np.arange(0, _THICKEST_SKULL_MM + 3, STEP_MM)
    candidates_mm, slant = inner_mm[:, None] + offsets_mm, rays.slant(inner_mm)
    way_mm = (scene.scalp_mm - inner_mm) / slant
    skin_mm = slant * np.clip(_SKIN_SHARE * way_mm, *_SKIN_MM)
    in_skin = candidates_mm > (scene.scalp_mm - skin_mm)[:, None]

    # A thin outer table between fat and marrow is only as dark as muscle. Where there is no
    # muscle, that is dark enough.
    soft = rays.sample(scene.t1w.soft, candidates_mm)
    in_head = candidates_mm < scene.scalp_mm[:, None]
    brightest = rays.smooth((soft * in_head * (offsets_mm > 2)).max(axis=1), 6)
    ceiling = 1 + scene.zones.bare * np.clip(0.85 * brightest - 1, -0.2, 0.6)
    bone = 1 - (soft / ceiling[:, None]).clip(0, 1)
    fascia_mm = slant * np.minimum(0.55 * way_mm, _FASCIA_MM)
    inwards = (bone * (candidates_mm < (scene.scalp_mm - fascia_mm)[:, None]))[:, ::-1]
    # A dark layer that ends outside a candidate was the outer table.
    passed = np.maximum.accumulate(np.maximum.accumulate(inwards, axis=1) - inwards, axis=1)[
        :, ::-1
    ]
    usual_mm = np.minimum(_SKULL_SHARE * way_mm, _USUAL_SKULL_MM)
    doubt = 0.006 + 0.05 * (1 - scene.zones.vault)
    cost = 2.5 * np.minimum(passed, 0.4) - edge_strength(bone) + in_skin
    cost += doubt[:, None] * (offsets_mm / slant[:, None] - usual_mm[:, None]) ** 2
    radii_mm = best_radii(rays, candidates_mm, cost)
    # The scalp's thickness changes slowly, which exposes a patch that took the wrong layer.
    for _ in range(2):
        expected_mm = _parallel_to_scalp_mm(scene, radii_mm)
        apart = np.minimum((candidates_mm - expected_mm[:, None]) ** 2, 16)
        radii_mm = best_radii(rays, candidates_mm, cost + 0.06 * scene.zones.bare[:, None] * apart)

    # Fascia is as dark as bone on a T1w, and brighter on a PDw.
    if scene.pdw is not None:
        both = np.maximum(soft, (soft + rays.sample(scene.pdw, candidates_mm)) / 2)
        soft[scene.has_pdw] = both[scene.has_pdw]
    near = np.abs(candidates_mm - radii_mm[:, None] + 1) <= 1.5
    darkest = np.where(near, soft, 1).min(axis=1, keepdims=True)
    bone = 1 - (soft - darkest) / np.maximum(1 - darkest, 0.4)
    return settle(rays, radii_mm, candidates_mm, bone.clip(0, 1), scene.zones.vault)


def uneven_share(scene: Scene, outer_mm: Array) -> float:
    """How much of the bare vault lies more than a thin layer off the scalp's shape."""
    apart_mm = np.abs(outer_mm - _parallel_to_scalp_mm(scene, outer_mm))
    return float(np.average(apart_mm > _LAYER_MM, weights=scene.zones.bare))


def _parallel_to_scalp_mm(scene: Scene, radii_mm: Array) -> Array:
    """At the depth that prevails within some centimetres, where no muscle adds to it."""
    depth_mm, weight = scene.scalp_mm - radii_mm, scene.zones.bare + 1e-3
    trust = weight
    for _ in range(4):
        total, mass = scene.rays.smooth(np.column_stack([trust * depth_mm, trust]), 150).T
        trust = weight / np.maximum(np.abs(depth_mm - total / mass), 0.5)
    return np.asarray(scene.scalp_mm - total / mass)


def _outermost_mm(rays: Rays, mask: Volume, from_mm: Array, span_mm: float) -> Array:
    """Where each ray leaves a mask for the last time; `from_mm` if it never meets it."""
    radii_mm = from_mm[:, None] + np.arange(0, span_mm, STEP_MM)
    inside = (rays.sample(mask, radii_mm) > 0.5) & mask.grid.contains(rays.points_mm(radii_mm))
    steps = np.where(inside.any(axis=1), inside.shape[1] - inside[:, ::-1].argmax(axis=1) - 0.5, 0)
    return np.asarray(from_mm + STEP_MM * steps)
