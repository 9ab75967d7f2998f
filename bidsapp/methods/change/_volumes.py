"""Each scan's volumes: the person's maps times its Jacobian, plus the shift of its borders.

A sulcus that is narrower than a voxel does not widen in the image. It darkens, which no warp
explains. So the residual is summed across each border, over the contrast of its two tissues. This
is a boundary shift integral.
"""

from dataclasses import dataclass

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.compute.arrays import Array, as_float32
from bidsapp.methods.change._visit import MeanAnatomy
from bidsapp.methods.change._warps import GroupMatch
from bidsapp.volume.distance import nearest_label
from bidsapp.volume.filters import gaussian

# As wide as a scanner's blur, and independent of any one scan's noise.
_SIGMA_MM = 0.8
# From this smoothed fraction on, a tissue's border is taken to pass through a voxel.
_TRACE = 0.15
# Their brightness lies between that of GM and WM, so within them only the warp counts.
_MIXED = (*aseg.BASAL_NUCLEI, aseg.BRAINSTEM, *aseg.CHOROID_PLEXUS, aseg.WM_HYPOINTENSITY)

_FLUID = (*aseg.VENTRICLES, aseg.CSF)
_WHITE = (*aseg.CEREBRAL_WM, *aseg.CEREBELLAR_WM, aseg.BRAINSTEM, aseg.WM_HYPOINTENSITY)
_GREY = (*aseg.CORTEX, *aseg.CEREBELLAR_CORTEX, *aseg.NUCLEI)
_COUNT = max(aseg.NAMES) + 1


@dataclass(frozen=True, eq=False)
class Border:
    """The voxels, as flat indices, through which the border of two tissues passes.

    `gains` (scans, voxels) is the fraction that the brighter tissue has there beyond the person's
    mean, and the darker one lacks.
    """

    voxels: Array
    gains: Array


@dataclass(frozen=True, eq=False)
class Borders:
    csf_gm: Border
    gm_wm: Border
    csf_wm: Border


def measure_borders(match: GroupMatch, anatomy: MeanAnatomy, regions: Array) -> Borders:
    """Turn each scan's residual into a gain of tissue at the three kinds of border."""
    gm, wm = (
        gaussian(fraction, _SIGMA_MM, anatomy.grid.spacing_mm)
        for fraction in (anatomy.gm, anatomy.wm)
    )
    csf = np.maximum(1 - gm - wm, 0)
    by_wm = np.minimum(wm / _TRACE, 1)
    in_reach = np.minimum((1 - wm) / _TRACE, 1) * np.minimum((1 - csf) / _TRACE, 1) * match.weight
    plain = ~aseg.is_in(regions, _MIXED)
    wet = csf / np.maximum(csf + gm, 1e-6)
    levels = match.levels

    def border(share: Array, contrast: float) -> Border:
        voxels = np.flatnonzero(share * in_reach > 0)
        factor = (share * in_reach).flat[voxels] / contrast
        return Border(
            voxels,
            as_float32(np.array([residual.flat[voxels] * factor for residual in match.residuals])),
        )

    return Borders(
        csf_gm=border((1 - by_wm) * plain, levels.gm - levels.csf),
        gm_wm=border(by_wm * (1 - wet) * plain, levels.wm - levels.gm),
        csf_wm=border(by_wm * wet, levels.wm - levels.csf),
    )


@dataclass(frozen=True, eq=False)
class Volumes:
    """Arrays by aseg number: each region's volume, and the GM and WM in it."""

    region_ml: Array
    gm_ml: Array
    wm_ml: Array

    @property
    def brain_ml(self) -> float:
        return float(self.gm_ml.sum() + self.wm_ml.sum())

    @property
    def totals_ml(self) -> dict[str, float]:
        return {
            "gm": float(self.gm_ml.sum()),
            "wm": float(self.wm_ml.sum()),
            "csf": float(self.region_ml.sum()) - self.brain_ml,
            "brain": self.brain_ml,
            "ventricles": float(self.region_ml[list(aseg.VENTRICLES)].sum()),
            "hippocampus": float(self.region_ml[list(aseg.HIPPOCAMPUS)].sum()),
        }


class VolumeLedger:
    """The accounts of the regions' volumes.

    A border's gain goes to the nearest region of that tissue, and is taken from the other's.
    """

    def __init__(self, anatomy: MeanAnatomy, regions: Array, borders: Borders) -> None:
        self._voxel_ml, self._borders = anatomy.grid.voxel_ml, borders
        self._inside = (regions > 0) & anatomy.in_view
        self._numbers = regions[self._inside]
        self._fractions = anatomy.gm[self._inside], anatomy.wm[self._inside]
        self._owners = {}
        for name, numbers in (("csf", _FLUID), ("gm", _GREY), ("wm", _WHITE)):
            of_tissue = np.where(aseg.is_in(regions, numbers), regions, 0)
            self._owners[name] = nearest_label(of_tissue, anatomy.grid.spacing_mm).astype(np.uint8)

    @property
    def grey_owner(self) -> Array:
        """For each voxel, the grey structure whose border passes there."""
        return self._owners["gm"]

    def volumes(self, n: int, jacobian: Array, skull_factor: float) -> Volumes:
        """Sum the volumes of scan `n`, whose skull holds `skull_factor` times the mean's."""
        size_ml = jacobian[self._inside] * self._voxel_ml
        region_ml, gm_ml, wm_ml = (
            np.bincount(self._numbers, size_ml * share, _COUNT) for share in (1, *self._fractions)
        )
        tissue_ml = {"csf": np.zeros(_COUNT), "gm": gm_ml, "wm": wm_ml}
        for name, border in vars(self._borders).items():
            gain_ml = border.gains[n] * jacobian.flat[border.voxels] * self._voxel_ml
            for sign, tissue in zip((-1, 1), name.split("_"), strict=True):
                moved_ml = np.bincount(self._owners[tissue].flat[border.voxels], gain_ml, _COUNT)
                region_ml += sign * moved_ml
                tissue_ml[tissue] += sign * moved_ml
        # The warp follows the brain and knows nothing of the skull. CSF fills what is left.
        region_ml[aseg.CSF] += skull_factor * self._numbers.size * self._voxel_ml - region_ml.sum()
        return Volumes(*(np.maximum(sums_ml, 0) for sums_ml in (region_ml, gm_ml, wm_ml)))
