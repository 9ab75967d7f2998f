"""From a hemisphere's surface to its spectra."""

from collections.abc import Iterator, Mapping

import numpy as np

from bidsapp.checks import Finding
from bidsapp.checks.spectrum import CHECKS, COARSE_MESH, DIRECT_PROJECTION, LOW_BANDWIDTH
from bidsapp.compute.arrays import Array
from bidsapp.methods.spectrum._harmonics import forward_transform
from bidsapp.methods.spectrum._input import checked_sphere, checked_surface, flipped_share
from bidsapp.methods.spectrum._result import Spectrum, SpectrumResult
from bidsapp.methods.spectrum._sampling import (
    grid_rays,
    largest_hit_score,
    projection_diagnostics,
    projection_histograms,
)
from bidsapp.methods.spectrum._settings import SpectrumSettings
from bidsapp.surface.rays import Hits, SphereLookup, cast_from_origin
from bidsapp.surface.smoothing import smooth_values
from bidsapp.surface.spheres import edge_distortion
from bidsapp.surface.vectors import row_lengths, unit_rows

_CLIP_SD = 3


def measure_spectrum(
    pial: Array,
    faces: Array,
    sphere: Array,
    *,
    convexity: Array,
    curvature: Array,
    settings: SpectrumSettings | None = None,
) -> SpectrumResult:
    """Expand a hemisphere's radius, convexity and curvature in spherical harmonics.

    Parameters
    ----------
    pial : (V, 3) ndarray
        In millimetres. The radius is each vertex's distance from their mean.
    faces : (F, 3) ndarray
    sphere : (V, 3) ndarray
        The same vertices on the subject's own sphere, not on one aligned with an atlas.
    convexity, curvature : (V,) ndarray
        Both are clipped to three standard deviations about their mean.
    settings : SpectrumSettings, optional

    Returns
    -------
    SpectrumResult

    Raises
    ------
    UnusableImageError
        If the mesh is open, has handles, or does not match its sphere or its maps.

    References
    ----------
    Schikowski 2008. docs/spectrum.md says where this differs.
    """
    settings = settings or SpectrumSettings()
    bandwidth, maps = settings.bandwidth, {"convexity": convexity, "curvature": curvature}
    surface = checked_surface(pial, faces, maps)
    mapped = checked_sphere(surface, sphere)
    if settings.curvature_fwhm_mm:
        maps["curvature"] = smooth_values(surface, curvature, settings.curvature_fwhm_mm)
    centre_mm = surface.vertices.mean(axis=0)
    centred = surface.moved_to(surface.vertices - centre_mm)
    radii_mm, rays = row_lengths(centred.vertices), grid_rays(bandwidth)

    hits: Hits
    if settings.projection == "direct":
        hits = radial = cast_from_origin(centred, rays)
        radius_samples, directions = radial.distances, unit_rows(centred.vertices)
        checks = projection_diagnostics(radial, radii_mm)
        histograms = projection_histograms(radial, radii_mm)
    else:
        hits = SphereLookup(mapped).cast(rays)
        radius_samples, directions = hits.interpolate(radii_mm), unit_rows(mapped.vertices)
        checks = {
            "largest_hit_score": largest_hit_score(hits.faces, bandwidth),
            "sphere_edge_distortion": edge_distortion(surface, mapped),
            "sphere_flipped_percent": 100 * flipped_share(mapped),
        }
        histograms = {}
    del rays

    def expand(samples: Array) -> Array:
        return forward_transform(samples.reshape(2 * bandwidth, 2 * bandwidth))

    spectra = {"radius": Spectrum(expand(radius_samples))} | {
        name: Spectrum(expand(hits.interpolate(_clipped(values)))) for name, values in maps.items()
    }
    shape = np.stack([expand(hits.interpolate(axis)) for axis in centred.vertices.T])
    shape[:, 0, 0] += centre_mm * np.sqrt(4 * np.pi)
    circumference_cm = np.sqrt(np.pi * surface.area()) / 10
    return SpectrumResult(
        spectra=spectra,
        cycles_per_cm=np.arange(bandwidth) / circumference_cm,
        shape=shape,
        directions=directions,
        checks=checks,
        histograms=histograms,
        findings=tuple(_judge(spectra, checks, settings)),
    )


def _clipped(values: Array) -> Array:
    values = values.astype(np.float64)
    reach = _CLIP_SD * values.std()
    return np.asarray(values.clip(values.mean() - reach, values.mean() + reach))


def _judge(
    spectra: Mapping[str, Spectrum], checks: Mapping[str, float], settings: SpectrumSettings
) -> Iterator[Finding]:
    if settings.projection == "direct":
        hidden = 100 - checks["single_hit_percent"]
        yield DIRECT_PROJECTION.finding(hidden)
        return
    score = checks["largest_hit_score"]
    if COARSE_MESH.fails(score * COARSE_MESH.limits["bandwidth"] / settings.bandwidth):
        yield COARSE_MESH.finding(score)
    yield from CHECKS.judge(checks)
    share = spectra["radius"].relevant_degree / settings.bandwidth
    yield from LOW_BANDWIDTH.test(share, bandwidth=settings.bandwidth)
