"""The field from two unweighted images of opposite or crosswise phase encoding."""

from dataclasses import dataclass

import numpy as np

from bidsapp.compute.arrays import Array, Mask, as_float32
from bidsapp.methods.fibres._distortion.shift_field import EncodingLines, Misfit, refine_shift
from bidsapp.methods.fibres._preprocessing.motion import can_be_registered
from bidsapp.methods.fibres._preprocessing.motion_estimation import MotionEstimator
from bidsapp.methods.fibres._preprocessing.warp import axis_direction, unwarp
from bidsapp.surface.vectors import unit_rows
from bidsapp.volume.filters import gaussian, weighted_gaussian
from bidsapp.volume.grid import Grid, Volume, transform_points, translation
from bidsapp.volume.morphology import dilate
from bidsapp.volume.resample import Sampler
from bidsapp.volume.rescale import coarsen
from bidsapp.volume.spline import Spline

# Each level's (least voxel size, blur), in mm.
_LEVELS = ((8.0, 6.0), (8.0, 6.0), (6.0, 3.0), (4.0, 2.0), (2.0, 1.5), (2.0, 0.0))
# The weight of the squared slopes, for images whose tissue is about 1.
_REGULARISATION = 0.05
# That penalty flattens the peaks above the sinuses and ears, so what the coarser levels have found,
# smoothed by this, is free of cost.
_FREE_MM = 3.0
_STEPS = 8
_NOISE_MM = 2.0
# Misfit counts against the brightness within this reach, so that a dark centre has its say.
_PROFILE_MM = 15.0
_DARKEST_SHARE = 0.25
# The margin of a turned grid about the brain.
_MARGIN_MM = 25.0
# The steps that carry its field back.
_INVERSION_STEPS = 16


@dataclass(frozen=True, eq=False)
class PairFit:
    """The shift that makes a pair agree.

    `corrected` is the mean of both, and `agreement` their correlation in the brain.
    """

    shift_mm: Array
    corrected: Array
    agreement: float


def fit_pair(reference: Volume, mask: Mask, axis: int, other: Volume, ratio: float) -> PairFit:
    """Fit the shift of `reference` along its `axis`. That of `other` is `ratio` times it.

    The head may have moved between the two. Its shift along that axis cannot be told from a
    constant field, and is halved.
    """
    grid, along = reference.grid, axis_direction(reference.grid, axis)
    profile = weighted_gaussian(reference.data, mask, _PROFILE_MM, grid.spacing_mm)
    level = float(np.median(reference.data[mask]))
    weight = level / np.maximum(profile, _DARKEST_SHARE * level)
    weight[profile == 0] = 1
    near, spline = dilate(mask, _PROFILE_MM, grid.spacing_mm), Spline(other)
    first, estimator = as_float32(reference.data / level), MotionEstimator(grid, mask)
    centre_mm, pose, shift = estimator.points_mm.mean(axis=0), np.eye(4), None

    def placed() -> tuple[Array, Mask]:
        sampler = Sampler(grid, pose)
        image, seen = spline.sampled(sampler), sampler.inside(other.grid)
        gain = first[near & seen].sum(dtype=float) / max(image[near & seen].sum(dtype=float), 1e-30)
        return as_float32(np.where(seen, gain * image, first)), seen

    def corrected() -> list[Array]:
        field = None if shift is None else Sampler(grid).linear(shift, None)
        return [
            image
            if field is None
            else unwarp(Volume(image, grid), axis, np.float32(factor) * field, np.eye(4))
            for image, factor in ((first, 1), (second, ratio))
        ]

    second, seen = placed()
    for number, (spacing_mm, blur_mm) in enumerate(_LEVELS):
        # The field comes first, since the distortion would pass for motion.
        if 0 < number < len(_LEVELS) - 1 and can_be_registered(mask, grid):
            change = estimator.align(corrected(), (max(1.5 * blur_mm, 2.0),))[1]
            moved_mm = transform_points(change, centre_mm) - centre_mm
            pose = pose @ translation(-along * (moved_mm @ along)) @ change
            second, seen = placed()
        images = [
            coarsen(Volume(image, grid), spacing_mm) for image in (first, second, weight * seen)
        ]
        shift = _refine(images, axis, blur_mm, ratio, shift)
    unwarped_first, unwarped_second = corrected()
    alike = [
        gaussian(weight * x, _NOISE_MM, grid.spacing_mm)[mask & seen]
        for x in (unwarped_first, unwarped_second)
    ]
    agreement = float(np.corrcoef(alike)[0, 1])
    assert shift is not None
    return PairFit(
        Sampler(grid).linear(shift, None), level * (unwarped_first + unwarped_second) / 2, agreement
    )


def fit_crosswise(image: Volume, mask: Mask, axis: int, other: Volume, relative: Array) -> PairFit:
    """Fit the shift of `image` along an `axis`, where `other` shifts along another.

    For each millimetre of it, `other` shifts by the world vector `relative`. A point's two places
    then lie on a diagonal, along which the images are an opposite pair about the midpoint.
    """
    grid, along = image.grid, axis_direction(image.grid, axis)
    apart, common = (along - relative) / 2, (along + relative) / 2
    turned = _turned_grid(grid, mask, apart, np.cross(along, relative))
    sampler = Sampler(turned)
    first = Volume(Spline(image).sampled(sampler), turned)
    fit = fit_pair(first, sampler.linear(Volume(mask, grid)) > 0.5, 1, other, -1)
    at_midpoints = Volume(as_float32(fit.shift_mm / np.linalg.norm(apart)), turned)
    shift_mm: Array = np.zeros(grid.shape, np.float32)
    for _ in range(_INVERSION_STEPS):
        to_midpoints = Sampler(grid, np.eye(4), np.multiply.outer(as_float32(common), shift_mm))
        # Whole steps would swing where the field is steep.
        shift_mm = (shift_mm + to_midpoints.linear(at_midpoints, None)) / 2
    return PairFit(shift_mm, unwarp(image, axis, shift_mm, np.eye(4)), fit.agreement)


def _turned_grid(grid: Grid, mask: Mask, second: Array, third: Array) -> Grid:
    """Lay a grid over the mask, with its second and third axis along these directions."""
    directions = unit_rows(np.array([np.cross(second, third), second, third]))
    shares = directions @ np.transpose([axis_direction(grid, axis) for axis in range(3)])
    spacing_mm = shares**2 @ grid.spacing_mm
    # With the same origin, slices that both grids share are not interpolated.
    frame = grid.voxel_to_world.copy()
    frame[:3, :3] = directions.T * spacing_mm
    voxels, corners = (
        transform_points(np.linalg.inv(frame), points_mm)
        for points_mm in (grid.points_mm(mask), grid.corners_mm())
    )
    low = np.round(np.maximum(voxels.min(axis=0) - _MARGIN_MM / spacing_mm, corners.min(axis=0)))
    high = np.round(np.minimum(voxels.max(axis=0) + _MARGIN_MM / spacing_mm, corners.max(axis=0)))
    return Grid(tuple(int(size) + 1 for size in high - low), frame @ translation(low))


def _refine(
    images: list[Volume],
    axis: int,
    blur_mm: float,
    ratio: float,
    start: Volume | None,
) -> Volume:
    grid: Grid = images[0].grid
    lines, k = EncodingLines(grid, axis), np.float32(ratio)
    first, second = (
        lines.of(gaussian(image.data, blur_mm, grid.spacing_mm)) for image in images[:2]
    )
    weight = lines.of(images[2].data)

    def misfit(shift_mm: Array, slope: Array) -> Misfit:
        (a, by_a), (b, by_b) = lines.pulled(first, shift_mm), lines.pulled(second, k * shift_mm)
        wide, narrow = weight * (1 + slope), weight * (1 + k * slope)
        return Misfit(a * wide - b * narrow, by_a * wide - k * by_b * narrow, weight * (a - k * b))

    faces_mm = lines.faces(start)
    rest_mm = gaussian(faces_mm, _FREE_MM, lines.spacing_mm)
    faces_mm = refine_shift(lines, faces_mm, misfit, _REGULARISATION, _STEPS, rest_mm)
    return lines.volume(lines.at_voxels(faces_mm)[0])
