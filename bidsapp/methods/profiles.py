"""Private: any image, read across the cortex at depths of equal volume."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bidsapp.anatomy.ribbon import Ribbon, sample_depths
from bidsapp.atlas.fsaverage import load_average
from bidsapp.checks import Finding
from bidsapp.checks.profiles import COARSE_IMAGE, IMAGE_MIRRORED, IMAGE_NOT_ALIGNED
from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods._parameters import require_whole_number
from bidsapp.registration.contrasts import match_companion
from bidsapp.surface.depths import equal_volume_points
from bidsapp.surface.mesh import Mesh
from bidsapp.volume.grid import Volume, bounding_box, transform_points
from bidsapp.volume.morphology import dilate
from bidsapp.volume.rescale import coarsen

# The images are compared only this far around the brain, since either may lack its scalp.
_REGISTERED_MM = 4.0
# Finer images are averaged to this size for the registration alone.
_FINEST_MM = 0.85
# With less of a region seen, its mean would be that of a part.
_LEAST_SEEN_SHARE = 0.9


@dataclass(frozen=True, kw_only=True)
class ProfileSettings:
    """The parameters that users may change.

    `layers` is the number of equal parts of the cortex's volume, from 1 to 20.
    """

    layers: int = 5

    def __post_init__(self) -> None:
        require_whole_number(self, "layers", 1, 20)

    @property
    def shares(self) -> list[float]:
        """The shares of the volume between the white matter and the middle of each layer."""
        return [(number + 0.5) / self.layers for number in range(self.layers)]


@dataclass(frozen=True, eq=False)
class Layers:
    """A hemisphere's layers of equal volume, by the `points_mm` (depths, V, 3) in their middles.

    The surface `halfway` halves the volume, and `areas_mm2` are those of its vertices.
    """

    ribbon: Ribbon
    points_mm: Array
    halfway: Mesh
    areas_mm2: Array

    @classmethod
    def of(cls, ribbon: Ribbon, shares: Sequence[float]) -> Layers:
        """Place a depth at each of the `shares` of the ribbon's volume."""
        points_mm = equal_volume_points(ribbon.white, ribbon.pial, [0.5, *shares])
        halfway = ribbon.white.moved_to(points_mm[0])
        return cls(ribbon, points_mm[1:], halfway, halfway.vertex_areas())

    def sample(self, image: Volume, t1w_to_image: Array) -> Array:
        """Read values (depths, V), which are NaN on the medial wall and outside the image."""
        points_mm = transform_points(t1w_to_image, self.points_mm)
        has_value = image.grid.contains(points_mm) & self.ribbon.is_cortex
        return np.where(has_value, sample_depths(image, points_mm), np.nan)

    def mean(self, values: Array, label: int) -> Array:
        """Average over a region at each depth, by area. NaN if too much of it has no value."""
        chosen = self.ribbon.labels == label
        weights = np.isfinite(values[:, chosen]) * self.areas_mm2[chosen]
        seen = weights.sum(axis=1)
        seen[seen <= _LEAST_SEEN_SHARE * self.areas_mm2[chosen].sum()] = np.nan
        return np.asarray((np.nan_to_num(values[:, chosen]) * weights).sum(axis=1) / seen)


@dataclass(frozen=True, eq=False)
class ReferenceT1w:
    """The T1w around its brain, to which the other images are registered."""

    t1w: Volume
    brain: Mask

    @classmethod
    def of(cls, t1w: Volume, brain: Mask) -> ReferenceT1w:
        """Crop the T1w to its brain, and coarsen it if it is very fine."""
        box = bounding_box(brain, int(2 * _REGISTERED_MM / t1w.grid.spacing_mm.min()))
        coarse, inside = (
            coarsen(Volume(data, t1w.grid).cropped(box), _FINEST_MM) for data in (t1w.data, brain)
        )
        return cls(coarse, inside.data > 0.5)

    def register(self, name: str, image: Volume) -> tuple[Array | None, list[Finding]]:
        """Find the rigid transform from the T1w to the image; None if the image is mirrored."""
        signal = np.maximum(np.nan_to_num(image.data), 0)
        if np.quantile(signal[::2, ::2, ::2], 0.99) > 0:
            region = dilate(self.brain, _REGISTERED_MM, self.t1w.grid.spacing_mm)
            moving = coarsen(Volume(signal, image.grid), _FINEST_MM)
            match = match_companion(
                self.t1w, region, self.brain, moving, least_peak_ratio=IMAGE_NOT_ALIGNED.low
            )
            if refusal := match.refusal(IMAGE_NOT_ALIGNED, IMAGE_MIRRORED, name=name):
                return None if match.is_mirrored else np.eye(4), [refusal]
            return match.fixed_to_moving, []
        return np.eye(4), [IMAGE_NOT_ALIGNED.finding(name=name)]


@dataclass(frozen=True, eq=False, kw_only=True)
class ProfileResult:
    """One image across the cortex. Both tables are empty if the image is not to be used.

    Attributes
    ----------
    values : dict of (depths, V) ndarray
        By hemisphere, in the image's units. NaN on the medial wall and outside the image.
    regions : dict
        By hemisphere and Desikan-Killiany number, the region's means (depths,).
    """

    values: dict[str, Array]
    regions: dict[str, dict[int, Array]]
    findings: tuple[Finding, ...]


def measure_profile(
    image: Volume, layers: Mapping[str, Layers], *, name: str, reference: ReferenceT1w | None = None
) -> ProfileResult:
    """Read an image at each depth of the cortex, and average it over the regions.

    Parameters
    ----------
    image : Volume
    layers : mapping of Layers
        By hemisphere, in the T1w's world millimetres. They serve all images of a session.
    name : str
        What the findings call the image.
    reference : ReferenceT1w, optional
        The image is registered to it. Without one, the image counts as aligned.
    """
    t1w_to_image, findings = reference.register(name, image) if reference else (np.eye(4), [])
    if t1w_to_image is None:
        return ProfileResult(values={}, regions={}, findings=tuple(findings))
    values = {hemi: side.sample(image, t1w_to_image) for hemi, side in layers.items()}
    regions = {
        hemi: {label: side.mean(values[hemi], label) for label in load_average(hemi).names if label}
        for hemi, side in layers.items()
    }
    coarse = COARSE_IMAGE.test(image.grid.spacing_mm.max(), name=name)
    return ProfileResult(values=values, regions=regions, findings=(*coarse, *findings))
