"""What moves the 99.7 % degrees, tried on FreeSurfer's own surface of sub-aomic."""

from pathlib import Path
from typing import Any

from benchmarks.cortex_measures import freesurfer_map, freesurfer_surface
from benchmarks.running import Row
from bidsapp.methods.cortex._sphere import map_to_sphere
from bidsapp.methods.spectrum import Spectrum, SpectrumSettings, measure_spectrum
from bidsapp.surface.curvature import principal_curvatures
from bidsapp.surface.mesh import Mesh

# Below this degree, the radius holds the hemisphere's outline.
_FIRST_FOLD_DEGREE = 8


def experiments(_: Path) -> list[Row]:
    left, right = (_degrees(hemi) for hemi in "LR")
    thesis = {"Radius": "107", "Convexity": "107", "Curvature": "154"}
    return [
        Row(name, f"{left[name]}/{right[name]}", peer=thesis[name.partition(",")[0]])
        for name in left
    ]


def _degrees(hemi: str) -> dict[str, int]:
    """The reference has the midthickness, `sulc` and the thickness. The sphere is ours."""
    middle = Mesh(*freesurfer_surface(hemi))
    half_mm = freesurfer_map(hemi, "thickness")[:, None] / 2 * middle.normals()
    sphere, curvature = map_to_sphere(middle).vertices, principal_curvatures(middle).mean

    def spectra(**settings: Any) -> dict[str, Spectrum]:
        return measure_spectrum(
            middle.vertices + half_mm,
            middle.faces,
            sphere,
            convexity=freesurfer_map(hemi, "sulc"),
            curvature=curvature,
            settings=SpectrumSettings(**settings),
        ).spectra

    usual, direct = spectra(), spectra(projection="direct")
    folds = usual["radius"].coefficients.copy()
    folds[:_FIRST_FOLD_DEGREE] = 0
    variants = {
        "Radius, through the sphere": usual["radius"],
        "Radius, without degrees 1 to 7": Spectrum(folds),
        "Radius, by direct projection": direct["radius"],
        "Convexity, through the sphere": usual["convexity"],
        "Convexity, by direct projection": direct["convexity"],
        "Curvature, unsmoothed": usual["curvature"],
    }
    for width_mm in (2, 3, 4):
        smoothed = spectra(curvature_fwhm_mm=width_mm)["curvature"]
        variants[f"Curvature, smoothed by {width_mm:g} mm"] = smoothed
    return {name: spectrum.relevant_degree for name, spectrum in variants.items()}
