"""Warp all scans onto their mean at once. Their displacements sum to nothing."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods.change._harmonisation import IntensityHarmonisation, TissueLevels
from bidsapp.methods.change._mean_space import VOXEL_MM, MeanSpace
from bidsapp.methods.change._visit import MeanAnatomy, Visit, fuse_tissue
from bidsapp.registration.deformation import Deformation
from bidsapp.registration.groupwise_warps import refine_warps, two_at_a_time
from bidsapp.registration.pyramid import blurred_for
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Grid, Volume
from bidsapp.volume.morphology import dilate, shrink_one_voxel
from bidsapp.volume.resample import Sampler
from bidsapp.volume.spline import Spline


class _Level(NamedTuple):
    """The images' voxels are `factor` times the mean space's, and the field's twice that."""

    factor: int
    steps: int
    solver_iterations: int


_LEVELS = (_Level(4, 8, 15), _Level(2, 5, 12), _Level(1, 3, 10))
# With CSF and WM 1 apart, this halves a wave of about 10 mm in the cortex. It grows with the
# square of the voxels' size. What the field misses is left to the shift of the borders.
_BENDING_COST_MM2 = 0.02
# The brain's edge is compared this far out. The dura beyond does not move with it.
_RIM_MM = 1.5
# Scans that differ by this share of the contrast between CSF and WM give a voxel half the weight.
_OUTLIER = 0.3
_ALL_SEEN = 0.98
# Averages the noise away, and keeps what is as wide as a gyrus.
_RESIDUAL_SIGMA_VOXELS = 2.0
# Good scans of one protocol leave less unexplained. Beyond it, bending costs more by the square,
# or the warp would follow their artefacts.
_USUAL_RESIDUAL = 0.004


@dataclass(frozen=True, eq=False)
class GroupMatch:
    """The scans as warped onto their `mean`.

    `residuals` are each warped scan less the mean, without what is the scanner's. They hold only
    where `weight` is positive, and it is 1 where the scans nearly agree.
    """

    warps: list[Deformation]
    mean: Array
    levels: TissueLevels
    residuals: list[Array]
    weight: Array

    def unexplained(self, n: int) -> float:
        """The root mean square of a scan's smoothed residual, over the contrast of CSF and WM."""
        compared, count = self.weight > 0, len(self.residuals)
        smooth = gaussian(self.residuals[n] * compared, _RESIDUAL_SIGMA_VOXELS)[compared]
        # A scan is part of the mean that it is compared with.
        variance = float((smooth**2).mean(dtype=np.float64)) * count / (count - 1)
        return float(variance**0.5 / (self.levels.wm - self.levels.csf))


def match_visits(visits: Sequence[Visit], space: MeanSpace) -> GroupMatch:
    """Alternate between harmonising the intensities and refining the warps, from coarse to fine."""
    still = np.zeros((3, 1, 1, 1), np.float32)
    warps = [Deformation(pose, still, space.grid.with_shape((1, 1, 1))) for pose in space.by_brain]
    edge_mm = max(float(visit.grid.spacing_mm.max()) for visit in visits)
    for level in _LEVELS:
        grid = _coarser(space.grid, level.factor)
        comparison = _Comparison(visits, warps, grid, is_finest=level.factor == 1)
        coarse = _coarser(grid, 2)
        warps = [
            Deformation(
                warp.affine, Sampler(coarse).channels(warp.displacement_mm, warp.grid), coarse
            )
            for warp in warps
        ]
        for step in range(level.steps):
            # The scanner's part hardly changes with a small step, and is costly in fine voxels.
            refit = not step or level.factor > 1
            warps = _improved(comparison.match(warps, refit=refit), level, edge_mm)
    return comparison.match(warps, refit=True)


def samplers_onto(grid: Grid, warps: Sequence[Deformation]) -> Iterator[Sampler]:
    """Yield each scan's sampler in turn, since each holds a field of the grid's size."""
    return (warp.to_fixed(grid) for warp in warps)


def _coarser(grid: Grid, factor: int) -> Grid:
    return grid.with_shape(tuple(size // factor for size in grid.shape))


class _Comparison:
    """The scans at one resolution."""

    def __init__(
        self, visits: Sequence[Visit], warps: list[Deformation], grid: Grid, *, is_finest: bool
    ) -> None:
        self._grid, self._is_finest, voxel_mm = grid, is_finest, float(grid.spacing_mm[0])
        self._splines = [Spline(blurred_for(visit.image, voxel_mm)) for visit in visits]
        self._anatomy = fuse_tissue(visits, samplers_onto(grid, warps), sharp=False)
        self._compared = _compared(visits, warps, self._anatomy)
        # Filters reach a little beyond what is compared.
        self._sampled = dilate(self._compared, 3 * voxel_mm, grid.spacing_mm)
        self._explained: list[Array] = []

    def match(self, warps: list[Deformation], *, refit: bool) -> GroupMatch:
        def warped(n: int) -> Array:
            return self._splines[n].sampled(warps[n].to_fixed(self._grid), self._sampled)

        images = [warped(n) for n in range(len(self._splines))]
        mean = sum(images[1:], images[0]) / np.float32(len(images))
        for image in images:
            image -= mean
        if refit:
            gm, wm = self._anatomy.gm, self._anatomy.wm
            harmonisation = IntensityHarmonisation(
                mean, self._grid, gm, wm, self._compared, with_blur=self._is_finest
            )
            self._levels = harmonisation.levels
            self._explained = two_at_a_time(
                lambda image: harmonisation.explained(image)[self._compared], images
            )
            common = np.mean(self._explained, axis=0)
            self._explained = [part - common for part in self._explained]
        spread = np.zeros_like(mean)
        for image, explained in zip(images, self._explained, strict=True):
            image[self._compared] -= explained
            spread += image**2
        limit = _OUTLIER * (self._levels.wm - self._levels.csf)
        spread *= np.float32(2 / (len(images) - 1) / limit**2)
        return GroupMatch(warps, mean, self._levels, images, self._compared / (1 + spread**2))


def _compared(visits: Sequence[Visit], warps: list[Deformation], anatomy: MeanAnatomy) -> Mask:
    grid = anatomy.grid
    reach_mm = max(_RIM_MM, float(grid.spacing_mm[0]))
    near = dilate(anatomy.gm + anatomy.wm > 0.5, reach_mm, grid.spacing_mm)
    compared = shrink_one_voxel(anatomy.in_view) & ~anatomy.lesions
    for visit, sampler in zip(visits, samplers_onto(grid, warps), strict=True):
        if not visit.seen.all():
            compared &= sampler.linear(Volume(visit.seen, visit.grid), None) > _ALL_SEEN
        fluid = Volume(aseg.is_in(visit.regions, aseg.VENTRICLES), visit.grid)
        near |= sampler.linear(fluid) > 0.5
    return np.asarray(compared & near)


def _improved(match: GroupMatch, level: _Level, edge_mm: float) -> list[Deformation]:
    """Refine the warps once. `edge_mm` is the longest edge of any scan's voxels."""
    cost_mm2 = _BENDING_COST_MM2 * max(level.factor, edge_mm / VOXEL_MM) ** 2
    if level.factor == 1:
        variance = np.mean([match.unexplained(n) ** 2 for n in range(len(match.residuals))])
        cost_mm2 *= max(float(variance) / _USUAL_RESIDUAL**2, 1)
    contrast = match.levels.wm - match.levels.csf
    return refine_warps(
        match.warps,
        match.mean,
        match.residuals,
        match.weight / np.float32(contrast**2),
        cost_mm2=cost_mm2,
        iterations=level.solver_iterations,
    )
