"""One hemisphere's label map: 1 outside, 2 cortex, 3 all that the cortex encloses."""

from dataclasses import dataclass

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.compute.arrays import Array, Mask, as_float32
from bidsapp.methods._errors import UnusableImageError
from bidsapp.methods.cortex._thickness import BLADE_LABEL
from bidsapp.volume.distance import distance_mm, nearest_label
from bidsapp.volume.grid import Volume, bounding_box
from bidsapp.volume.morphology import closing, components, dilate, fill_holes

# A fifth of a newborn's hemisphere.
_SMALLEST_ML = 30.0
_MARGIN_MM = 8.0
# Bright spots in the cortex that do not connect to the WM are vessels or noise, up to this size.
_LARGEST_VESSEL_ML = 0.05
# Closing by this much joins nuclei and ventricles across the capsules and the plexus's fissure.
_CENTRE_CLOSING_MM = 4.0
# The claustrum lies this near to the putamen, and the insula's cortex beyond it.
_CLAUSTRUM_MM = 4.5


@dataclass(frozen=True, eq=False)
class HemisphereVolumes:
    """One hemisphere's maps, on the scan's grid, cropped.

    `fluid` is the CSF fraction outside the ventricles.
    `centre` is 1 in the nuclei and ventricles, which count as WM in `label`.
    """

    label: Volume
    fluid: Volume
    centre: Volume


def isolate_hemisphere(gm: Array, wm: Array, regions: Volume, side: int) -> HemisphereVolumes:
    """Cut one hemisphere out of the segmentation, and fill what its cortex encloses.

    `side` is 0 for the left. The fractions lie on the grid of `regions`.
    """
    cerebrum = aseg.is_in(regions.data, (aseg.CORTEX[side], aseg.CEREBRAL_WM[side]))
    if (cerebrum_ml := cerebrum.sum() * regions.grid.voxel_ml) < _SMALLEST_ML:
        raise UnusableImageError(f"it holds only {cerebrum_ml:.0f} ml of cortex and white matter.")
    spacing_mm = regions.grid.spacing_mm
    box = bounding_box(cerebrum, int(np.ceil(_MARGIN_MM / spacing_mm.min())))
    cropped = regions.cropped(box)
    numbers, gm, wm = cropped.data, gm[box], wm[box]

    deep = (*aseg.BASAL_NUCLEI, *aseg.LATERAL_VENTRICLE, *aseg.CHOROID_PLEXUS)[side::2]
    deep += (aseg.TEMPORAL_HORN[side],)
    # CSF and lesions have no side, so they go with the nearest structure.
    unsided = aseg.is_in(numbers, (aseg.CSF, aseg.WM_HYPOINTENSITY))
    owner = nearest_label(np.where(unsided, 0, numbers), spacing_mm)
    on_side = aseg.is_in(owner, (aseg.CORTEX[side], aseg.CEREBRAL_WM[side], *deep))
    centre = aseg.is_in(numbers, deep)
    centre |= closing(centre, _CENTRE_CLOSING_MM, spacing_mm) & on_side & (numbers != aseg.CSF)
    lining = dilate(centre, 1.5, spacing_mm) & (numbers != aseg.CORTEX[side]) & ~unsided & on_side

    # The sheet of WM that parts the hippocampus from the cortex is often too thin to be seen.
    floor = (numbers == aseg.HIPPOCAMPUS[side]) & dilate(on_side & (gm + wm > 0.5), 1.5, spacing_mm)
    centre |= floor & ~dilate(numbers == aseg.CSF, 2.0, spacing_mm)

    label = np.where(on_side, 1 + gm + 2 * wm, 1)
    label[centre | lining | (on_side & (numbers == aseg.WM_HYPOINTENSITY))] = 3
    label[on_side & _claustrum(numbers, side, spacing_mm)] = 3
    # Lesions and perivascular spaces are enclosed by WM, and cortex is not.
    label[fill_holes(label > 2.5) & (label <= 2.5)] = 3
    parts, sizes = components(label > BLADE_LABEL, np.ones((3, 3, 3), bool))
    label[((sizes > 0) & (sizes * cropped.grid.voxel_ml < _LARGEST_VESSEL_ML))[parts]] = 2
    fluid = np.where((numbers > 0) & ~centre, 1 - gm - wm, 0)
    return HemisphereVolumes(
        *(Volume(as_float32(data), cropped.grid) for data in (label, fluid, centre))
    )


def _claustrum(numbers: Array, side: int, spacing_mm: Array) -> Mask:
    """Find grey tissue by the putamen. The capsule that parts it from the insula often has gaps."""
    claustrum, putamen = np.zeros(numbers.shape, bool), numbers == aseg.PUTAMEN[side]
    if putamen.any():
        box = bounding_box(putamen, int(np.ceil(2 * _CLAUSTRUM_MM / spacing_mm.min())))
        away_mm = distance_mm(putamen[box], spacing_mm)
        depth_mm = distance_mm(numbers[box] == aseg.CSF, spacing_mm)
        claustrum[box] = (away_mm < np.minimum(depth_mm, _CLAUSTRUM_MM)) & (
            numbers[box] == aseg.CORTEX[side]
        )
    return claustrum
