"""Voxels with the intensity of GM that are no GM: lesions of WM, and WM bordering on CSF."""

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.methods.tissue._priors import Priors
from bidsapp.volume.arrays import Array, Mask
from bidsapp.volume.growing import grow_regions
from bidsapp.volume.morphology import components, dilate, grow_one_voxel

# Cortex reaches at most this far beyond where the template or a sulcus vouches for it.
_CORTEX_REACH_MM = 5.0
# Smaller spots are perivascular spaces or noise.
_SMALLEST_LESION_ML = 0.008


def find_hyperintensities(label: Array, fluid: Array, priors: Priors, blur_mm: float) -> Mask:
    """Hyperintensities are dark on T1w: GM-like tissue that is neither cortex nor nucleus.

    `fluid` is the result of `find_ventricles`, and `blur_mm` the width of a partial-volume rim.
    """
    spacing_mm = priors.spacing_mm
    rim = dilate(aseg.is_in(fluid, aseg.VENTRICLES), blur_mm + 0.5, spacing_mm)
    # The claustrum lies within 5 mm of the putamen, and the atlas calls it WM.
    nuclei = priors.near((*aseg.NUCLEI, *aseg.CHOROID_PLEXUS), 2.0) | priors.near(aseg.PUTAMEN, 5.0)
    dark = (label > 0) & (label < 2.5) & ~rim & ~nuclei
    cortex_seeds = dark & ((priors.gm > 0.5) | aseg.is_in(priors.labels, (0, *aseg.CORTEX)))
    step = np.ones(label.shape, np.float32)
    cortex = grow_regions(cortex_seeds, dark, spacing_mm, step, max_cost=_CORTEX_REACH_MM) > 0
    in_wm = aseg.is_in(priors.labels, (*aseg.CEREBRAL_WM, *aseg.LATERAL_VENTRICLE))
    numbers, sizes = components(dark & ~cortex & in_wm & (label > 1.5))
    # What merely continues the cortex is the floor of a sulcus that the template lacks.
    touching = np.bincount(numbers[grow_one_voxel(cortex)], minlength=sizes.size)
    keep = (sizes * priors.sampler.target.voxel_ml >= _SMALLEST_LESION_ML) & (
        touching < 0.1 * sizes
    )
    core = keep[numbers]
    return np.asarray(
        dilate(core, blur_mm + 0.5, spacing_mm) & (label > 1.5) & (label < 2.7) & ~cortex
    )


def find_wm_shores(label: Array, fluid: Array, priors: Priors, blur_mm: float) -> Mask:
    """The walls of the ventricles and of the brainstem, where WM meets CSF with no GM between."""
    spacing_mm, reach_mm = priors.spacing_mm, 1.2 * blur_mm
    wall = dilate(aseg.is_in(fluid, aseg.LATERAL_VENTRICLE), reach_mm, spacing_mm)
    stem = dilate(fluid > 0, reach_mm, spacing_mm) & priors.near((aseg.BRAINSTEM,), 1.5)
    grey = priors.near((*aseg.NUCLEI, *aseg.CORTEX, *aseg.CEREBELLAR_CORTEX), 1.0)
    beside_wm = dilate(label > 2.5, reach_mm, spacing_mm)
    return np.asarray((wall | stem) & beside_wm & ~grey & (label > 1))


def tissue_fractions(label: Array, lesions: Mask, shores: Mask) -> tuple[Array, Array]:
    """The GM and WM fractions of a label map. Lesions count as WM."""
    wm = np.clip(label - 2, 0, 1)
    gm = np.clip(label - 1, 0, 1) - wm
    wm[shores] = (label[shores] - 1) / 2
    wm[lesions] = np.maximum(wm[lesions], np.clip(label[lesions] - 1, 0, 1))
    gm[shores | lesions] = 0
    return gm, wm
