"""Anatomical labels: the tissues, split by the atlases and by the scan's own borders.

The compartments are the hemispheres, the halves of the cerebellum and the brainstem.
"""

import numpy as np

from bidsapp.atlas import aseg, deep
from bidsapp.compute.arrays import Array, Mask
from bidsapp.compute.threads import by_slabs, run_parallel
from bidsapp.methods.tissue._intensity.tissue_scale import (
    CSF_GM_BORDER,
    GM_WM_BORDER,
    TissueLevels,
    to_tissue_scale,
)
from bidsapp.methods.tissue._spaces.registration import Priors
from bidsapp.methods.tissue._structures.nuclei import DeepFit, find_nuclei
from bidsapp.methods.tissue._structures.ventricles import (
    find_ventricles,
    join_pockets,
    label_linings,
    split_off_horns,
)
from bidsapp.volume.distance import nearest_label
from bidsapp.volume.growing import grow_regions
from bidsapp.volume.morphology import dilate

# Grey voxels this near to a nucleus are its rim, unless cortex has at least this prior there.
_RIM_MM = 3.0
_LEAST_CORTEX_PRIOR = 0.15

CEREBRUM = aseg.Pair(1, 2)
CEREBELLUM = aseg.Pair(3, 4)
BRAINSTEM = 5

# Within this distance of the atlas's borders, the scan decides.
_OPEN_ZONE_MM = 3.0
# Below this label, a millimetre costs more than 1: about 3 in GM and 7 at the border to CSF.
_FAST_LABEL = 2.3
# A steeper rise follows the clefts more and the atlas less.
_COST_PER_LABEL = 8


def partition(
    image: Array,
    levels: TissueLevels,
    label: Array,
    as_wm: Mask,
    lesions: Mask,
    priors: Priors,
    fit: DeepFit,
) -> Array:
    """FreeSurfer's label numbers for every voxel of the brain mask.

    `image` is on the tissue scale, and `label` is the cleaned label map. `as_wm` holds the
    `lesions`, and other spots that count as WM however dark they are.
    """
    compartment, fluid, nuclei = run_parallel(
        lambda: split_compartments(label, priors),
        lambda: join_pockets(find_ventricles(label, priors, fit), priors.spacing_mm),
        lambda: find_nuclei(image[fit.box], fit),
    )
    table = np.zeros((BRAINSTEM + 1, 2), np.int16)
    for side in range(2):
        table[CEREBRUM[side]] = aseg.CORTEX[side], aseg.CEREBRAL_WM[side]
        table[CEREBELLUM[side]] = aseg.CEREBELLAR_CORTEX[side], aseg.CEREBELLAR_WM[side]
    table[BRAINSTEM] = aseg.BRAINSTEM

    def name(label: Array, compartment: Array, fluid: Array) -> Array:
        tissue = table.take(2 * compartment + (label >= GM_WM_BORDER))
        return np.where(label >= CSF_GM_BORDER, tissue, fluid)

    regions = by_slabs(name, label, compartment, fluid)
    _place_nuclei(regions[fit.box], nuclei, fit)
    half_fluid = to_tissue_scale(np.full((1, 1, 1), (levels.csf + levels.wm) / 2), levels).item()
    label_linings(regions, image, half_fluid, priors)
    split_off_horns(regions[fit.box], fit)
    for cortex, wm in zip(aseg.CORTEX, aseg.CEREBRAL_WM, strict=True):
        regions[as_wm & (regions == cortex)] = wm
    regions[lesions & aseg.is_in(regions, aseg.CEREBRAL_WM)] = aseg.WM_HYPOINTENSITY
    return regions


def _place_nuclei(regions: Array, nuclei: Array, fit: DeepFit) -> None:
    np.copyto(regions, nuclei, where=(nuclei > 0) & (regions > 0))
    rim = dilate(nuclei > 0, _RIM_MM, fit.grid.spacing_mm)
    rim &= fit.priors[deep.CORTEX] < _LEAST_CORTEX_PRIOR
    for cortex, wm in zip(aseg.CORTEX, aseg.CEREBRAL_WM, strict=True):
        regions[rim & (regions == cortex)] = wm


def split_compartments(label: Array, priors: Priors) -> Array:
    """Number every voxel. Fronts are fast in WM and slow near CSF, so they meet in clefts."""
    tissue = label > CSF_GM_BORDER
    atlas = _atlas_compartments(priors)
    seeds = atlas * (tissue & ~_near_borders(atlas, _OPEN_ZONE_MM, priors.spacing_mm))
    cost_per_mm = 1 + _COST_PER_LABEL * np.clip(_FAST_LABEL - label, 0, 1)
    grown = grow_regions(seeds, tissue, priors.spacing_mm, cost_per_mm)
    return nearest_label(grown, priors.spacing_mm)


def atlas_borders(priors: Priors, radius_mm: float) -> Mask:
    """The voxels near a border between two of the atlas's compartments."""
    return _near_borders(_atlas_compartments(priors), radius_mm, priors.spacing_mm)


def _near_borders(numbers: Array, radius_mm: float, spacing_mm: Array) -> Mask:
    border = np.zeros(numbers.shape, bool)
    for axis in range(3):
        rows, marks = np.moveaxis(numbers, axis, 0), np.moveaxis(border, axis, 0)
        differs = rows[1:] != rows[:-1]
        marks[1:] |= differs
        marks[:-1] |= differs
    return dilate(border, radius_mm, spacing_mm)


def _atlas_compartments(priors: Priors) -> Array:
    table = np.zeros(max(aseg.NAMES) + 1, np.int16)
    for pair in aseg.PAIRS.values():
        table[list(pair)] = CEREBELLUM if pair.left in aseg.CEREBELLUM else CEREBRUM
    table[aseg.BRAINSTEM] = BRAINSTEM
    return nearest_label(table[priors.labels], priors.spacing_mm)
