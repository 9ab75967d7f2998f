"""Rays through the transform's grid, and what they say about the sampling."""

import numpy as np

from bidsapp.compute.arrays import Array
from bidsapp.methods.spectrum._harmonics import grid_angles
from bidsapp.surface.rays import RadialHits


def grid_rays(bandwidth: int) -> Array:
    """Make the grid's unit vectors (2B * 2B, 3), row by row."""
    colatitudes, longitudes = grid_angles(bandwidth)
    rays = np.empty((colatitudes.size, longitudes.size, 3))
    rays[..., 0] = np.outer(np.sin(colatitudes), np.cos(longitudes))
    rays[..., 1] = np.outer(np.sin(colatitudes), np.sin(longitudes))
    rays[..., 2] = np.cos(colatitudes)[:, None]
    return rays.reshape(-1, 3)


def largest_hit_score(faces: Array, bandwidth: int) -> float:
    """Count the weighted rays on the most-hit triangle: the thesis's MTQ.

    It grows with the bandwidth.
    """
    sines = np.sin(grid_angles(bandwidth)[0])
    return float(np.bincount(faces, np.repeat(2 * sines / sines.sum(), 2 * bandwidth)).max())


def projection_diagnostics(hits: RadialHits, radii_mm: Array) -> dict[str, float]:
    """Measure what a direct projection hides and magnifies. `radii_mm` are the vertices'."""
    projected_mm = hits.distances[hits.counts > 0]
    mean_mm, sd_mm = float(projected_mm.mean()), float(projected_mm.std())
    spans = {
        "sd": (mean_mm - sd_mm, mean_mm + sd_mm),
        "two_sd": (mean_mm - 2 * sd_mm, mean_mm + 2 * sd_mm),
        "extreme": (projected_mm.min(), projected_mm.max()),
    }
    magnifications = {
        f"{end}_magnification_{name}": float(mean_mm / radius_mm) if radius_mm > 0 else np.nan
        for name, span in spans.items()
        for end, radius_mm in zip(("largest", "smallest"), span, strict=True)
    }
    return {
        "missed_percent": 100 * float((hits.counts == 0).mean()),
        "single_hit_percent": 100 * float((hits.counts == 1).mean()),
        "most_hits": int(hits.counts.max()),
        "vertex_radius_mm": float(radii_mm.mean()),
        "vertex_radius_sd_mm": float(radii_mm.std()),
        "projected_radius_mm": mean_mm,
        "projected_radius_sd_mm": sd_mm,
        **magnifications,
    }


def projection_histograms(hits: RadialHits, radii_mm: Array) -> dict[str, Array]:
    """Count shares of the rays by their number of hits, and of rays and vertices by millimetre."""
    reach = int(radii_mm.max()) + 1
    projected = hits.distances[hits.counts > 0]
    return {
        "hits": np.bincount(hits.counts) / hits.counts.size,
        "vertex_radius": np.bincount(radii_mm.astype(int), minlength=reach) / radii_mm.size,
        "projected_radius": np.bincount(projected.astype(int), minlength=reach) / projected.size,
    }
