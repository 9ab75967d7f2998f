"""The field from a T1w alone: a registration that may only shift along the phase encoding."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bidsapp.compute.arrays import Array, as_float32
from bidsapp.methods.fibres._anatomy import TissueMaps
from bidsapp.methods.fibres._distortion.shift_field import EncodingLines, Misfit, refine_shift
from bidsapp.methods.fibres._preprocessing.motion_estimation import draw_points
from bidsapp.methods.fibres._preprocessing.warp import axis_direction
from bidsapp.registration.pyramid import blurred_for
from bidsapp.registration.rigid import refine_rigid
from bidsapp.volume.filters import gaussian, weighted_gaussian
from bidsapp.volume.grid import Volume, bounding_box, translation
from bidsapp.volume.morphology import dilate
from bidsapp.volume.resample import Sampler, sample_points
from bidsapp.volume.rescale import coarsen

# Each level's (least voxel size, blur), in mm.
_LEVELS = ((4.5, 4.0), (4.5, 2.5), (2.5, 1.5), (2.5, 1.0))
# The weight of the squared slopes, for a T1w whose brain is about 1.
_REGULARISATION = 0.1
# A regularised field falls short, so in each round what it has found so far, smoothed by _FREE_MM,
# becomes free of cost.
_ROUNDS = 3
_STEPS = 2
_FREE_MM = 8.0
# Only detail finer than this is compared: the broad brightness of tissue follows no FA or MD.
_DETAIL_MM = 6.0
# The T1w is compared this far beyond the brain, where it is dark, and short of the scalp.
_MARGIN_MM = 3.0
# The reach over which the coil's profile is estimated.
_PROFILE_MM = 15.0
# Of the brain's brightness. A larger misfit is no shift, but a vessel, fat or lost signal.
_OUTLYING = 0.25
# The fit is judged below this depth, since any shift can trim the outline of a mask.
_RIM_MM = 4.0


@dataclass(frozen=True, eq=False)
class T1wFit:
    """A shift that was fitted to the T1w.

    `gain` is the share of the misfit that the shift removes. `pose` leads into the T1w.
    """

    shift_mm: Array
    pose: Array
    gain: float


def fit_to_t1w(maps: TissueMaps, t1w: Volume, pose: Array, axis: int) -> T1wFit:
    """Fit a shift along `axis` under which the maps match the T1w.

    `pose` maps the series' world rigidly into the T1w's.

    FA and MD are mixed into the T1w's contrast. Unlike the signal they have no coil profile, and
    do not brighten where the field squeezes them. The shift's median in the brain is 0.
    """
    grid, along = maps.grid, axis_direction(maps.grid, axis)
    features, t1w = _prepared(maps, t1w)
    start, shift = pose, None
    for spacing_mm, blur_mm in _LEVELS:
        level = _PyramidLevel(features, axis, spacing_mm, blur_mm)
        faces_mm = level.lines.faces(shift)
        level.match(t1w, pose, faces_mm)
        for _ in range(_ROUNDS):
            rest_mm = gaussian(faces_mm, _FREE_MM, level.lines.spacing_mm)
            faces_mm = refine_shift(
                level.lines, faces_mm, level.misfit, _REGULARISATION, _STEPS, rest_mm
            )
        pose = level.posed(t1w, pose, faces_mm)
        shift = level.lines.volume(level.lines.at_voxels(faces_mm)[0])
    assert shift is not None
    after = level.match(t1w, pose, faces_mm)
    before = level.misfit_after(t1w, start, None)
    # A constant shift is the same as another pose.
    middle_mm = float(np.median(Sampler(grid).linear(shift, None)[maps.mask]))
    back = translation(-middle_mm * along)
    shift_mm = Sampler(grid, back).linear(shift, None) - np.float32(middle_mm)
    return T1wFit(shift_mm, pose @ back, 1 - after / max(before, 1e-30))


def misfit_with_t1w(
    maps: TissueMaps, t1w: Volume, pose: Array, axis: int
) -> Callable[[Array], float]:
    """Return a function that gives the misfit which a shift on the maps' grid leaves."""
    features, t1w = _prepared(maps, t1w)
    level, along = _PyramidLevel(features, axis, *_LEVELS[-1]), axis_direction(maps.grid, axis)

    def misfit(shift_mm: Array) -> float:
        start = pose @ translation(float(np.median(shift_mm[maps.mask])) * along)
        return level.misfit_after(t1w, start, Volume(shift_mm, maps.grid))

    return misfit


def _prepared(maps: TissueMaps, t1w: Volume) -> tuple[list[Volume], Volume]:
    """Crop the features of a `_PyramidLevel` to the brain, and blur the T1w to their resolution."""
    grid = maps.grid
    region = dilate(maps.mask, _MARGIN_MM, grid.spacing_mm)
    box = bounding_box(region, int(_PROFILE_MM / grid.spacing_mm.min()))
    features = [
        Volume(as_float32(image), grid).cropped(box) for image in (region, *maps.contrasts())
    ]
    return features, blurred_for(coarsen(t1w, 1.5), float(grid.spacing_mm.min()))


class _PyramidLevel:
    """The registration at one resolution.

    The first of the `features` is the region that is compared, and the second the brain.
    """

    def __init__(
        self, features: list[Volume], axis: int, spacing_mm: float, blur_mm: float
    ) -> None:
        features = [coarsen(feature, spacing_mm) for feature in features]
        self._grid, self._blur_mm = features[0].grid, blur_mm
        self.lines = EncodingLines(self._grid, axis)
        self._region, *self._features = (self.lines.of(feature.data) for feature in features)

    def match(self, t1w: Volume, pose: Array, faces_mm: Array) -> float:
        """Mix the features into the T1w's contrast, and return the misfit that is left."""
        lines, shift_mm = self.lines, self.lines.at_voxels(faces_mm)[0]
        sampler = Sampler(self._grid, pose)
        target, seen = lines.of(sampler.linear(t1w, None)), lines.of(sampler.inside(t1w.grid))
        # Beyond the ends of a line, the series shows nothing.
        places = np.arange(shift_mm.shape[2]) + shift_mm / lines.spacing_mm[2]
        seen *= (places > -0.5) & (places < shift_mm.shape[2] - 0.5)
        weight = lines.pulled(self._region, shift_mm)[0].clip(0, 1) * seen
        pulled = [lines.pulled(feature, shift_mm)[0] for feature in self._features]
        brain, chosen = pulled[0].clip(0, 1) * seen, weight > 0.5
        design = np.column_stack([*(feature[chosen] for feature in pulled), np.ones(chosen.sum())])
        expected = np.ones_like(target)
        for _ in range(2):
            profile, usual = (
                weighted_gaussian(image, brain, _PROFILE_MM, lines.spacing_mm)
                for image in (target, expected)
            )
            flat = np.minimum(target * usual / np.maximum(profile, 1e-30), 2)
            *mixture, offset = np.linalg.lstsq(design, flat[chosen], rcond=None)[0]
            expected = as_float32(np.tensordot(mixture, pulled, 1) + offset)
        # The scalp must not be blurred into the brain.
        self._target = self._blurred(np.where(chosen, flat, offset))
        self._moving = self._blurred(np.tensordot(mixture, self._features, 1) + offset)
        apart = lines.pulled(self._moving, shift_mm)[0] - self._target
        broad = weighted_gaussian(apart, brain, _DETAIL_MM + self._blur_mm, lines.spacing_mm)
        self._target += broad
        squared_residual = np.square((apart - broad) / _OUTLYING)
        deep = gaussian(brain, _RIM_MM, lines.spacing_mm) > 0.9
        self._weight = weight / np.sqrt(1 + squared_residual)
        return float(np.average(np.log1p(squared_residual), weights=deep + 1e-9 * weight))

    def misfit_after(self, t1w: Volume, pose: Array, shift_mm: Volume | None) -> float:
        """Return the misfit that a shift leaves, once the pose is fitted to it."""
        faces_mm = self.lines.faces(shift_mm)
        self.match(t1w, pose, faces_mm)
        return self.match(t1w, self.posed(t1w, pose, faces_mm), faces_mm)

    def misfit(self, shift_mm: Array, slope: Array) -> Misfit:
        values, slopes = self.lines.pulled(self._moving, shift_mm)
        return Misfit(self._weight * (values - self._target), self._weight * slopes, 0 * slope)

    def posed(self, t1w: Volume, pose: Array, faces_mm: Array) -> Array:
        shift_mm = self.lines.at_voxels(faces_mm)[0]
        image, region = (
            self.lines.volume(self.lines.pulled(lines, shift_mm)[0])
            for lines in (self._moving, self._region)
        )
        points_mm = draw_points(self._grid, region.data > 0.5)
        values = sample_points(image, points_mm)
        return refine_rigid(points_mm, values / values.max(), t1w, pose).fixed_to_moving

    def _blurred(self, image: Array) -> Array:
        return gaussian(image, self._blur_mm, self.lines.spacing_mm)
