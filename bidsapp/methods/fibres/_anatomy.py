"""Bring a T1w to the diffusion series, for the fusion."""

from dataclasses import dataclass

import numpy as np

from bidsapp.compute.arrays import Array, Mask, as_float32
from bidsapp.methods.fibres._result import FibreResult
from bidsapp.registration.contrasts import Match, match_companion
from bidsapp.volume.filters import weighted_gaussian
from bidsapp.volume.grid import Grid, Volume
from bidsapp.volume.morphology import dilate, erode
from bidsapp.volume.orientation import to_ras_order
from bidsapp.volume.resample import Sampler, sample_points
from bidsapp.volume.rescale import coarsen

# A head's own T1w reached 3.4 despite distortion, and those of six others at most 1.9.
_LEAST_SHARPNESS = 2.1
# The coil's profile is wider than the first, and any two heads' outlines match within the second.
_PROFILE_MM, _RIM_MM = 20.0, 8.0


@dataclass(frozen=True, eq=False)
class TissueMaps:
    """The brain, its FA and its MD, on a grid in RAS order."""

    grid: Grid
    mask: Mask
    fa: Array
    md: Array

    @classmethod
    def of(cls, fibres: FibreResult) -> "TissueMaps":
        source = Grid(fibres.mask.shape, fibres.voxel_to_world)
        mask, fa, md = (
            to_ras_order(Volume(one, source)) for one in (fibres.mask, fibres.fa, fibres.md)
        )
        return cls(mask.grid, mask.data, fa.data, md.data)

    def like_a_t1w(self) -> Volume:
        """Unlike the unweighted image, this has a T1w's contrast and no coil profile."""
        return Volume(as_float32(self._tissue() * (0.6 + np.minimum(self.fa, 0.4))), self.grid)

    def contrasts(self) -> list[Array]:
        """The brain, and images of which a T1w of it is nearly a mixture."""
        tissue = self._tissue()
        return [
            self.mask,
            tissue,
            tissue**3,
            *(tissue * np.minimum(self.fa, x) for x in (0.2, 0.4)),
        ]

    def _tissue(self) -> Array:
        usual = max(float(np.median(self.md[self.mask])), 1e-12)
        return np.asarray(self.mask / np.clip(self.md / usual, 1, 3))


def register_anatomy(
    fibres: FibreResult, t1w: Array, voxel_to_world: Array
) -> tuple[Array, Array] | None:
    """Register a T1w rigidly to the diffusion series.

    Returns
    -------
    image, voxel_to_world
        The T1w from 0 to 1, black away from the brain, and its affine into the series' world.
        None if the two do not show the same head, or one is mirrored.
    """
    image = match_anatomy(fibres, t1w, voxel_to_world)[0]
    return (image.data, image.grid.voxel_to_world) if image else None


def match_anatomy(
    fibres: FibreResult, t1w: Array, voxel_to_world: Array
) -> tuple[Volume | None, Match | None]:
    """As `register_anatomy`, with the evidence. An empty image has none."""
    maps, moving = TissueMaps.of(fibres), upright_t1w(Volume(t1w, Grid(t1w.shape, voxel_to_world)))
    found = match_t1w(maps, moving) if moving else None
    if not (moving and found and found.is_same_head):
        return None, found
    return as_backdrop(maps, moving, found.fixed_to_moving), found


def upright_t1w(t1w: Volume) -> Volume | None:
    """In RAS order, from 0 to about 1. None if it is empty."""
    data = np.nan_to_num(as_float32(t1w.data), posinf=0, neginf=0)
    black, grey, white = np.quantile(data[::2, ::2, ::2], (0.01, 0.9, 0.995)).tolist()
    return (
        to_ras_order(Volume((data - black) / (white - black), t1w.grid)) if grey > black else None
    )


def match_t1w(maps: TissueMaps, t1w: Volume) -> Match:
    region = dilate(maps.mask, 3.0, maps.grid.spacing_mm)
    coarse = coarsen(t1w, 2.0)
    head = coarse.data > coarse.data.mean()
    level = weighted_gaussian(coarse.data, head, _PROFILE_MM, coarse.grid.spacing_mm)
    flat = Volume(coarse.data / np.maximum(level, coarse.data.mean()), coarse.grid)
    inner = erode(maps.mask, _RIM_MM, maps.grid.spacing_mm)
    core = inner if inner.any() else maps.mask
    return match_companion(
        maps.like_a_t1w(), region, core, flat, least_sharpness=_LEAST_SHARPNESS, finest_mm=2.0
    )


def as_backdrop(maps: TissueMaps, t1w: Volume, series_to_t1w: Array) -> Volume:
    """In the series' world, from 0 to 1, and black away from the brain."""
    grid = Grid(t1w.grid.shape, np.linalg.inv(series_to_t1w) @ t1w.grid.voxel_to_world)
    brain = sample_points(Volume(t1w.data, grid), maps.grid.points_mm(maps.mask))
    near = Sampler(grid).linear(Volume(dilate(maps.mask, 3.0, maps.grid.spacing_mm), maps.grid))
    return Volume(np.clip(t1w.data / np.quantile(brain, 0.99), 0, 1) * near, grid)
