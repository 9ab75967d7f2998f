"""The accuracy measures, shared by the benchmarks and the tests on real scans."""

import numpy as np
from scipy import ndimage

from bidsapp.compute.arrays import Array

DEEP_NUCLEI = (10, 11, 12, 13, 17, 18, 49, 50, 51, 52, 53, 54)
# With their plexus, which manual protocols leave in them, and their temporal horns.
LATERAL_VENTRICLES = (4, 5, 31, 43, 44, 63)
_FREESURFER_WM = (2, 41, 77, 251, 252, 253, 254, 255)
_HINDBRAIN = (7, 8, 16, 46, 47)


def dice(first: Array, second: Array) -> float:
    return float(2 * (first & second).sum() / (first.sum() + second.sum()))


def brainweb_dice(dseg: Array, truth: Array) -> dict[str, float]:
    """Over the whole image, so that errors of the brain mask count. `dseg` is 1 GM, 2 WM, 3 CSF."""
    return {
        "gm": dice(dseg == 1, truth == 2),
        "wm": dice(dseg == 2, truth == 3),
        "csf": dice(dseg == 3, truth == 1),
    }


def freesurfer_dice(dseg: Array, aparc: Array) -> dict[str, float]:
    """GM against cortex and WM against cerebral WM, away from nuclei, ventricles and hindbrain."""
    cortex, wm = aparc >= 1000, np.isin(aparc, _FREESURFER_WM)
    hindbrain = ndimage.binary_dilation(np.isin(aparc, _HINDBRAIN), iterations=3)
    scored = (cortex | wm | np.isin(aparc, (0, 24))) & ~hindbrain
    return {
        "cortex": dice((dseg == 1) & scored, cortex & scored),
        "wm": dice((dseg == 2) & scored, wm & scored),
    }


def cortex_inside(mask: Array, aparc: Array) -> float:
    return float((mask[aparc >= 1000] > 0).mean())


def region_dice(regions: Array, aparc: Array) -> dict[str, float]:
    def together(numbers: tuple[int, ...]) -> float:
        return dice(np.isin(regions, numbers), np.isin(aparc, numbers))

    return {
        "nuclei": float(np.mean([together((number,)) for number in DEEP_NUCLEI])),
        "cerebellum": together((7, 8, 46, 47)),
        "ventricles": together(LATERAL_VENTRICLES),
    }
