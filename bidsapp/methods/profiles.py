"""Private: any image, read across the cortex at depths of equal volume."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bidsapp.checks import Finding
from bidsapp.checks.profiles import COARSE_IMAGE, IMAGE_MIRRORED, IMAGE_NOT_ALIGNED
from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods._parameters import require_whole_number
from bidsapp.registration.contrasts import match_companion
from bidsapp.surface.depths import equal_volume_points
from bidsapp.surface.mesh import Mesh
from bidsapp.volume.grid import Volume, bounding_box, transform_points
from bidsapp.volume.morphology import dilate
from bidsapp.volume.resample import sample_points
from bidsapp.volume.rescale import coarsen

# The images are compared only this far around the brain, since either may lack its scalp.
_REGISTERED_MM = 4.0
# Finer images are averaged to this size for the registration alone.
_FINEST_MM = 0.85
# With less of a region seen, its mean would be that of a part.
_LEAST_SEEN_SHARE = 0.9


@dataclass(frozen=True, kw_only=True)
class ProfileSettings:
    """`layers` is the number of equal parts of the cortex's volume, from 1 to 20."""

    layers: int = 5

    def __post_init__(self) -> None:
        require_whole_number(self, "layers", 1, 20)

    @property
    def shares(self) -> list[float]:
        """Of the volume, between the white matter and the middle of each layer."""
        return [(number + 0.5) / self.layers for number in range(self.layers)]


@dataclass(frozen=True, eq=False)
class Ribbon:
    """`points_mm` are (depths, V, 3). `labels` are the regions, with 0 on the medial wall."""

    points_mm: Array
    halfway: Mesh
    labels: Array
    areas_mm2: Array

    @classmethod
    def between(cls, white: Mesh, pial: Mesh, labels: Array, shares: Sequence[float]) -> Ribbon:
        points_mm = equal_volume_points(white, pial, [0.5, *shares])
        halfway = white.moved_to(points_mm[0])
        return cls(points_mm[1:], halfway, labels, halfway.vertex_areas())

    def read(self, image: Volume, t1w_to_own: Array) -> Array:
        """Values (depths, V), which are NaN on the medial wall and where the image has none."""
        own_mm = transform_points(t1w_to_own, self.points_mm)
        values = sample_points(image, own_mm.reshape(-1, 3)).reshape(own_mm.shape[:2])
        return np.where(image.grid.contains(own_mm) & (self.labels > 0), values, np.nan)

    def mean(self, values: Array, label: int | None = None) -> Array:
        """At each depth, over a region or the whole cortex."""
        chosen = self.labels > 0 if label is None else self.labels == label
        weights = np.isfinite(values[:, chosen]) * self.areas_mm2[chosen]
        seen = weights.sum(axis=1)
        seen[seen <= _LEAST_SEEN_SHARE * self.areas_mm2[chosen].sum()] = np.nan
        return np.asarray((np.nan_to_num(values[:, chosen]) * weights).sum(axis=1) / seen)


@dataclass(frozen=True, eq=False)
class Anatomy:
    """The T1w around its brain."""

    t1w: Volume
    brain: Mask

    @classmethod
    def of(cls, t1w: Volume, brain: Mask) -> Anatomy:
        box = bounding_box(brain, int(2 * _REGISTERED_MM / t1w.grid.spacing_mm.min()))
        coarse, inside = (
            coarsen(Volume(x, t1w.grid).cropped(box), _FINEST_MM) for x in (t1w.data, brain)
        )
        return cls(coarse, inside.data > 0.5)

    def place(
        self, name: str, image: Volume, is_aligned: bool
    ) -> tuple[Array | None, list[Finding]]:
        """The rigid transform from the T1w to the image, or None if it is not to be used."""
        findings = COARSE_IMAGE.test(image.grid.spacing_mm.max(), name=name)
        if is_aligned:
            return np.eye(4), findings
        signal = np.maximum(np.nan_to_num(image.data), 0)
        if np.quantile(signal[::2, ::2, ::2], 0.99) > 0:
            region = dilate(self.brain, _REGISTERED_MM, self.t1w.grid.spacing_mm)
            moving = coarsen(Volume(signal, image.grid), _FINEST_MM)
            found = match_companion(
                self.t1w, region, self.brain, moving, least_sharpness=IMAGE_NOT_ALIGNED.low
            )
            if found.is_same_head:
                return found.fixed_to_moving, findings
            if found.is_mirrored:
                return None, [IMAGE_MIRRORED.found(name=name)]
        return np.eye(4), [*findings, IMAGE_NOT_ALIGNED.found(name=name)]
