"""Fit a surface to an edge: first the best of many offsets, then Burkhardt's elastic forces."""

import numpy as np

from bidsapp.compute.arrays import Array
from bidsapp.methods.head._shell import Rays

STEP_MM = 0.5
# The cost of lying a millimetre from the neighbours, where a clear edge gains 1.
_COHESION = 0.04
_KAPPA = 3.0
_INTERNAL, _EXTERNAL_MM, _ITERATIONS = 0.12, 0.2, 30


def edge_strength(profiles: Array, width_mm: float = 1.5) -> Array:
    """How much darker profiles (V, K) are just beyond each sample than just before it."""
    width = round(width_mm / STEP_MM)
    sums = np.cumsum(np.pad(profiles, ((0, 0), (width + 1, width)), mode="edge"), axis=1)
    size = profiles.shape[1]
    before = sums[:, width : width + size] - sums[:, :size]
    beyond = sums[:, 2 * width + 1 :] - sums[:, width + 1 : width + 1 + size]
    return np.asarray((before - beyond) / width)


def best_radii(rays: Rays, candidates_mm: Array, cost: Array) -> Array:
    """Choose among each ray's candidates (V, K), so that neighbours agree."""
    rows = np.arange(len(cost))
    radii_mm = candidates_mm[rows, rays.smooth(cost, 10).argmin(axis=1)]
    for rounds in (12, 6, 3, 3):
        apart_mm = np.abs(candidates_mm - rays.fair(radii_mm, rounds)[:, None])
        radii_mm = candidates_mm[rows, (cost + _COHESION * apart_mm**2).argmin(axis=1)]
    return rays.fair(radii_mm, 3)


def settle(rays: Rays, radii_mm: Array, candidates_mm: Array, inside: Array, trust: Array) -> Array:
    """Let the surface grow where `inside` (V, K) is above one half, and retreat where below.

    The force is Burkhardt's. It rises with the size of the gradient; with its sign, as printed,
    the force would turn round on a falling edge.
    """
    rows, slopes = np.arange(len(inside)), np.abs(np.gradient(inside, STEP_MM, axis=1))
    start_mm = radii_mm
    for _ in range(_ITERATIONS):
        at = np.clip((radii_mm - candidates_mm[:, 0]) / STEP_MM, 0, inside.shape[1] - 1.001)
        low = at.astype(int)
        value = inside[rows, low] + (at - low) * (inside[rows, low + 1] - inside[rows, low])
        force = trust * (1 + slopes[rows, low]) * np.tanh(_KAPPA * (value - 0.5))
        radii_mm = radii_mm + _INTERNAL * (rays.fair(radii_mm, 2) - radii_mm) + _EXTERNAL_MM * force
        # The edge was chosen already; this only finds it more exactly.
        radii_mm = np.clip(radii_mm, start_mm - 1, start_mm + 1)
    return radii_mm
