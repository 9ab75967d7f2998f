"""What the template expects at each voxel of a scan."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.atlas.template import Template
from bidsapp.compute.arrays import Array, Mask
from bidsapp.volume.distance import distance_mm
from bidsapp.volume.morphology import dilate
from bidsapp.volume.resample import Sampler

# Nuclei and brainstem are widened by about as much as the warped atlas's borders are off.
_MIXED_TISSUE_SLACK_MM = 2.0


@dataclass(frozen=True, eq=False)
class Priors:
    """Template maps on the sampler's target grid, each resampled when first used."""

    template: Template
    sampler: Sampler

    @property
    def spacing_mm(self) -> Array:
        return self.sampler.target.spacing_mm

    @cached_property
    def t1(self) -> Array:
        return self.sampler.linear(self.template.volume(self.template.t1), outside=1.0)

    @cached_property
    def gm(self) -> Array:
        return self.sampler.linear(self.template.volume(self.template.gm))

    @cached_property
    def wm(self) -> Array:
        return self.sampler.linear(self.template.volume(self.template.wm))

    @cached_property
    def labels(self) -> Array:
        return self.sampler.labels(self.template.volume(self.template.labels))

    @cached_property
    def depth_mm(self) -> Array:
        """The distance below the surface of the template's brain mask; negative outside it."""
        inside = self.sampler.linear(self.template.volume(self.template.mask)) > 0.5
        return np.asarray(
            distance_mm(~inside, self.spacing_mm) - distance_mm(inside, self.spacing_mm)
        )

    @cached_property
    def mixed_tissue(self) -> Mask:
        """Nuclei and brainstem, whose intensity lies between that of cortex and WM."""
        return self.near((*aseg.BASAL_NUCLEI, aseg.BRAINSTEM), _MIXED_TISSUE_SLACK_MM)

    def near(self, labels: tuple[int, ...], radius_mm: float) -> Mask:
        return dilate(aseg.is_in(self.labels, labels), radius_mm, self.spacing_mm)
