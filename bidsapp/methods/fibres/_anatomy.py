"""Bring a T1w to the diffusion series, for the fusion and the correction of distortion."""

from dataclasses import dataclass

import numpy as np

from bidsapp.compute.arrays import Array, Mask, as_float32
from bidsapp.methods.fibres._result import FibreResult
from bidsapp.registration.contrasts import ContrastMatch, match_companion
from bidsapp.volume.filters import weighted_gaussian
from bidsapp.volume.grid import Grid, Volume
from bidsapp.volume.morphology import dilate, erode
from bidsapp.volume.orientation import to_ras_order
from bidsapp.volume.resample import Sampler, sample_points
from bidsapp.volume.rescale import coarsen

# A head's own T1w reached 3.4 despite distortion, and those of six others at most 1.9.
_LEAST_PEAK_RATIO = 2.1
# The coil's profile is wider than this.
_PROFILE_MM = 20.0
# Any two heads' outlines match within this.
_RIM_MM = 8.0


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
            to_ras_order(Volume(image, source)) for image in (fibres.mask, fibres.fa, fibres.md)
        )
        return cls(mask.grid, mask.data, fa.data, md.data)

    def like_a_t1w(self) -> Volume:
        """Paint the maps as a T1w.

        Unlike the unweighted image, this has a T1w's contrast and no coil profile.
        """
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

    Parameters
    ----------
    fibres : FibreResult
    t1w : (I, J, K) ndarray
    voxel_to_world : (4, 4) ndarray
        The T1w's, to RAS millimetres.

    Returns
    -------
    image, voxel_to_world
        The T1w from 0 to 1, black away from the brain, and its affine into the series' world.
        None if the two do not show the same head, or one is mirrored.
    """
    moving = Volume(t1w, Grid(t1w.shape, voxel_to_world))
    image = align_t1w(TissueMaps.of(fibres), moving)[0] if has_contrast(t1w) else None
    return (image.data, image.grid.voxel_to_world) if image else None


def align_t1w(
    maps: TissueMaps, t1w: Volume, match: ContrastMatch | None = None
) -> tuple[Volume | None, ContrastMatch]:
    """Bring a T1w that `has_contrast` into the series' world, unless it shows another head.

    A `match` that is known already spares the registration.
    """
    t1w = upright_t1w(t1w)
    match = match or match_t1w(maps, t1w)
    return _as_backdrop(maps, t1w, match.fixed_to_moving) if match.is_same_head else None, match


def has_contrast(t1w: Array) -> bool:
    """Tell whether a tenth of the image is brighter than its background."""
    black, grey, _ = _grey_levels(t1w)
    return grey > black


def upright_t1w(t1w: Volume) -> Volume:
    """Turn a T1w that `has_contrast` into RAS order, and scale it from 0 to about 1."""
    black, _, white = _grey_levels(t1w.data)
    return to_ras_order(Volume((_finite(t1w.data) - black) / (white - black), t1w.grid))


def _grey_levels(image: Array) -> list[float]:
    return list(np.quantile(_finite(image[::2, ::2, ::2]), (0.01, 0.9, 0.995)).tolist())


def _finite(image: Array) -> Array:
    return np.asarray(np.nan_to_num(as_float32(image), posinf=0, neginf=0))


def match_t1w(maps: TissueMaps, t1w: Volume) -> ContrastMatch:
    """Register an upright T1w rigidly to the maps, and test whether it shows the same head."""
    region = dilate(maps.mask, 3.0, maps.grid.spacing_mm)
    coarse = coarsen(t1w, 2.0)
    head = coarse.data > coarse.data.mean()
    level = weighted_gaussian(coarse.data, head, _PROFILE_MM, coarse.grid.spacing_mm)
    flat = Volume(coarse.data / np.maximum(level, coarse.data.mean()), coarse.grid)
    inner = erode(maps.mask, _RIM_MM, maps.grid.spacing_mm)
    core = inner if inner.any() else maps.mask
    return match_companion(
        maps.like_a_t1w(), region, core, flat, least_peak_ratio=_LEAST_PEAK_RATIO, finest_mm=2.0
    )


def _as_backdrop(maps: TissueMaps, t1w: Volume, series_to_t1w: Array) -> Volume:
    """Put the T1w into the series' world, from 0 to 1, and black away from the brain."""
    grid = Grid(t1w.grid.shape, np.linalg.inv(series_to_t1w) @ t1w.grid.voxel_to_world)
    brain = sample_points(Volume(t1w.data, grid), maps.grid.points_mm(maps.mask))
    near = Sampler(grid).linear(Volume(dilate(maps.mask, 3.0, maps.grid.spacing_mm), maps.grid))
    return Volume(np.clip(t1w.data / np.quantile(brain, 0.99), 0, 1) * near, grid)
