"""What the cortical reconstruction returns."""

from dataclasses import dataclass

from bidsapp.checks import Finding
from bidsapp.compute.arrays import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Hemisphere:
    """One hemisphere's surfaces, maps and regional measures.

    All surfaces share `faces` (F, 3), and all arrays one vertex order.

    Attributes
    ----------
    white, midthickness, pial, inflated : (V, 3) ndarray
        In the scan's RAS millimetres.
    sphere, registered_sphere : (V, 3) ndarray
        Of radius 100 about the origin: with the least distortion, and aligned with fsaverage.
    labels : (V,) ndarray
        FreeSurfer's numbers of the Desikan-Killiany regions, and 0 on the medial wall.
    measures : dict of (V,) ndarray
        By the column names of the regional table, such as ``"thickness_mm"``.
    fsaverage5, fsaverage5_smoothed : dict of (10242,) ndarray
        The main `measures` on the average's vertices.
    regions : dict
        For each region's name, its sums and area-weighted means. ``"thickness_nearest_mm"`` is
        weighted by the white surface's area, and the others by the midthickness's.
    summary : dict
        The same over the whole cortex, with ``"global_gyrification"``, ``"fractal_dimension"``
        and ``"defects"``.
    checks : dict
        The measurements behind the findings. The keys may change between versions.
    misfit : dict
        For each region's name, the share of its area where the surfaces do not enclose cortex.
    """

    faces: Array
    white: Array
    midthickness: Array
    pial: Array
    inflated: Array
    sphere: Array
    registered_sphere: Array
    labels: Array
    measures: dict[str, Array]
    fsaverage5: dict[str, Array]
    fsaverage5_smoothed: dict[str, Array]
    regions: dict[str, dict[str, float]]
    summary: dict[str, float]
    checks: dict[str, float]
    misfit: dict[str, float]


@dataclass(frozen=True, eq=False, kw_only=True)
class CortexResult:
    """The cortex of one brain.

    Attributes
    ----------
    hemispheres : dict of Hemisphere
        By "L" and "R". If one is missing, a finding gives the reason.
    findings : tuple of Finding
    doubtful_regions : tuple of (str, str)
        The hemisphere and name of each region that a finding names.
    """

    hemispheres: dict[str, Hemisphere]
    findings: tuple[Finding, ...]
    doubtful_regions: tuple[tuple[str, str], ...]
