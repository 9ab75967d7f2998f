"""Each scan's volumes: the person's maps times its Jacobian, plus what its borders have gained."""

from dataclasses import dataclass

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.compute.arrays import Array
from bidsapp.methods.change._anatomy import MeanAnatomy
from bidsapp.methods.change._borders import Borders
from bidsapp.volume.distance import nearest_label

_FLUID = (*aseg.VENTRICLES, aseg.CSF)
_WHITE = (*aseg.CEREBRAL_WM, *aseg.CEREBELLAR_WM, aseg.BRAINSTEM, aseg.WM_HYPOINTENSITY)
_GREY = (*aseg.CORTEX, *aseg.CEREBELLAR_CORTEX, *aseg.NUCLEI)
_COUNT = max(aseg.NAMES) + 1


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
    """A border's gain goes to the nearest region of that tissue, and is taken from the other's."""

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
        """Of scan `n`. The inside of its skull is `skull_factor` times as large as the mean."""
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
