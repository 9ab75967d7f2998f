"""Anatomical labels: the tissues, split by the atlases and by the scan's own borders."""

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
from bidsapp.methods.tissue._spaces.priors import Priors
from bidsapp.methods.tissue._structures import compartments as parts
from bidsapp.methods.tissue._structures.deep_fit import DeepFit
from bidsapp.methods.tissue._structures.nuclei import find_nuclei
from bidsapp.methods.tissue._structures.ventricles import (
    find_ventricles,
    join_pockets,
    label_linings,
    split_off_horns,
)
from bidsapp.volume.morphology import dilate

# Grey voxels this near to a nucleus are its rim, unless cortex has at least this prior there.
_RIM_MM, _LEAST_CORTEX_PRIOR = 3.0, 0.15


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
        lambda: parts.split_compartments(label, priors),
        lambda: join_pockets(find_ventricles(label, priors, fit), priors.spacing_mm),
        lambda: find_nuclei(image[fit.box], fit),
    )
    table = np.zeros((parts.BRAINSTEM + 1, 2), np.int16)
    for side in range(2):
        table[parts.CEREBRUM[side]] = aseg.CORTEX[side], aseg.CEREBRAL_WM[side]
        table[parts.CEREBELLUM[side]] = aseg.CEREBELLAR_CORTEX[side], aseg.CEREBELLAR_WM[side]
    table[parts.BRAINSTEM] = aseg.BRAINSTEM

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
