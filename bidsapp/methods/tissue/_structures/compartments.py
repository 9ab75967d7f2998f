"""Split the brain into hemispheres, the halves of the cerebellum and the brainstem."""

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods.tissue._intensity.tissue_scale import CSF_GM_BORDER
from bidsapp.methods.tissue._spaces.priors import Priors
from bidsapp.volume.distance import nearest_label
from bidsapp.volume.growing import grow_regions
from bidsapp.volume.morphology import dilate

CEREBRUM, CEREBELLUM, BRAINSTEM = aseg.Pair(1, 2), aseg.Pair(3, 4), 5

# Within this distance of the atlas's borders, the scan decides.
_OPEN_ZONE_MM = 3.0
# Below this label, a millimetre costs more than 1: about 3 in GM and 7 at the border to CSF.
# A steeper rise follows the clefts more and the atlas less.
_FAST_LABEL, _COST_PER_LABEL = 2.3, 8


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
