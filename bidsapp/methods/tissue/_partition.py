"""Anatomical labels: the warped atlas, refined on the subject's own image."""

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.methods.tissue import _compartments as parts
from bidsapp.methods.tissue._priors import Priors
from bidsapp.methods.tissue._ventricles import find_ventricles
from bidsapp.volume.arrays import Array, Mask
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import bounding_box
from bidsapp.volume.morphology import closing, dilate, grow_one_voxel
from bidsapp.volume.threads import by_slabs, together

# How far the warped atlas's borders are typically off.
_ATLAS_SIGMA_MM = 1.5
# The least spread of a structure's intensity, on the tissue scale.
_SMALLEST_SD = 0.15


def partition(scaled: Array, label: Array, lesions: Mask, priors: Priors) -> Array:
    """FreeSurfer's label numbers for every voxel of the brain mask.

    `scaled` is the image on the global tissue scale, and `label` the cleaned label map.
    """
    compartment, fluid = together(
        lambda: parts.split_compartments(label, priors), lambda: find_ventricles(label, priors)
    )
    table = np.zeros((parts.BRAINSTEM + 1, 2), np.int16)
    for side in range(2):
        table[parts.CEREBRUM[side]] = aseg.CORTEX[side], aseg.CEREBRAL_WM[side]
        table[parts.CEREBELLUM[side]] = aseg.CEREBELLAR_CORTEX[side], aseg.CEREBELLAR_WM[side]
    table[parts.BRAINSTEM] = aseg.BRAINSTEM

    def name(label: Array, compartment: Array, fluid: Array) -> Array:
        return np.where(label >= 1.5, table.take(2 * compartment + (label >= 2.5)), fluid)

    regions = by_slabs(name, label, compartment, fluid)

    box = bounding_box(
        aseg.is_in(priors.labels, (*aseg.NUCLEI, *aseg.VENTRICLES))
        | (aseg.is_in(fluid, aseg.VENTRICLES)),
        6,
    )
    centre, atlas = regions[box], priors.labels[box]
    for side in range(2):
        _label_nuclei(centre, scaled[box], atlas, side, priors.spacing_mm)
        _label_ventricle_lining(centre, atlas, side, priors.spacing_mm)
    regions[lesions & aseg.is_in(regions, (*aseg.CEREBRAL_WM, *aseg.CORTEX))] = (
        aseg.WM_HYPOINTENSITY
    )
    return regions


def _label_nuclei(
    regions: Array, scaled: Array, atlas: Array, side: int, spacing_mm: Array
) -> None:
    """Weigh the atlas's blurred labels with each structure's intensity in this scan."""
    nuclei = aseg.NUCLEI[side::2]
    expected = aseg.is_in(atlas, nuclei)
    if not expected.any():
        return
    box = bounding_box(expected, 6)
    regions, scaled, atlas = regions[box], scaled[box], atlas[box]
    hemisphere = aseg.is_in(regions, (aseg.CORTEX[side], aseg.CEREBRAL_WM[side]))
    rivals = (*nuclei, aseg.CORTEX[side], aseg.CEREBRAL_WM[side], aseg.CHOROID_PLEXUS[side])
    scores = np.zeros((len(rivals), *regions.shape), np.float32)
    for score, number in zip(scores, rivals, strict=True):
        sample = scaled[(atlas == number) & hemisphere]
        if sample.size:
            low, median, high = np.quantile(sample, (0.16, 0.5, 0.84))
            sd = max((high - low) / 2, _SMALLEST_SD)
            likelihood = (1 + ((scaled - median) / sd) ** 2 / 4) ** -2.5 / sd
            score[:] = gaussian(atlas == number, _ATLAS_SIGMA_MM, spacing_mm) ** 2 * likelihood
    scores /= scores.sum(axis=0) + 1e-12
    smoothed = np.stack([gaussian(score * hemisphere, 0.8, spacing_mm) for score in scores])
    winner = np.array(rivals, np.int16)[smoothed.argmax(axis=0)]
    near = hemisphere & dilate(expected[box], 3.0, spacing_mm)
    won = near & (winner != aseg.CORTEX[side]) & (smoothed.max(axis=0) > 0)
    regions[won] = winner[won]


def _label_ventricle_lining(regions: Array, atlas: Array, side: int, spacing_mm: Array) -> None:
    """Grey voxels in or on a lateral ventricle are plexus or blurred WM, not cortex."""
    ventricle = regions == aseg.LATERAL_VENTRICLE[side]
    grey = (regions == aseg.CORTEX[side]) & ~dilate(atlas == aseg.CORTEX[side], 1.0, spacing_mm)
    regions[grey & dilate(ventricle, 3.0, spacing_mm)] = aseg.CEREBRAL_WM[side]
    floating = closing(ventricle, 4.0, spacing_mm) & ~grow_one_voxel(regions == aseg.CSF)
    regions[grey & (floating | (atlas == aseg.CHOROID_PLEXUS[side]))] = aseg.CHOROID_PLEXUS[side]
