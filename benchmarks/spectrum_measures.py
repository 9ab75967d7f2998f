"""The spectrum's accuracy measures, shared by the benchmarks and the tests."""

from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.cortex_measures import read_map, read_surface
from benchmarks.running import derivative
from bidsapp.compute.arrays import Array
from bidsapp.methods.spectrum import SpectrumSettings, measure_spectrum

SIGNALS = ("radius", "convexity", "curvature")


def read_spectrum(output: Path, stem: str, hemi: str) -> Array:
    return np.genfromtxt(derivative(output, stem, f"hemi-{hemi}_spectrum.tsv"), names=True)


def read_hemisphere(output: Path, stem: str) -> dict[str, Array]:
    """The left one, as `measure_spectrum` takes it."""
    pial = read_surface(output, stem, "L", "pial")
    return {
        "pial": pial.vertices,
        "faces": pial.faces,
        "sphere": read_surface(output, stem, "L", "sphere").vertices,
        "convexity": read_map(output, stem, "L", "sulc.shape"),
        "curvature": read_map(output, stem, "L", "curv.shape"),
    }


def rotation_change_percent(output: Path, stem: str) -> float:
    given = read_hemisphere(output, stem)
    given["sphere"] = Rotation.from_rotvec((0.9, -0.5, 1.3)).apply(given["sphere"])
    return _change_percent(given, 512, read_spectrum(output, stem, "L"), 64)


def bandwidth_change_percent(output: Path, stem: str) -> float:
    return _change_percent(
        read_hemisphere(output, stem), 1024, read_spectrum(output, stem, "L"), 128
    )


def rescan_correlation(output: Path) -> float:
    """The lowest among both hemispheres' three log spectra, over all degrees from 1."""
    correlations = []
    for hemi in "LR":
        first, second = (read_spectrum(output, f"sub-pair_ses-{n}", hemi)[1:] for n in (1, 2))
        correlations += [np.corrcoef(np.log([first[name], second[name]]))[0, 1] for name in SIGNALS]
    return float(min(correlations))


def _change_percent(given: dict[str, Array], bandwidth: int, stored: Array, highest: int) -> float:
    """The largest change of any signal's power at any degree up to `highest`."""
    spectra = measure_spectrum(**given, settings=SpectrumSettings(bandwidth=bandwidth)).spectra
    degrees = slice(1, highest + 1)
    ratios = [spectra[name].power[degrees] / stored[name][degrees] for name in SIGNALS]
    return 100 * float(np.abs(np.array(ratios) - 1).max())
