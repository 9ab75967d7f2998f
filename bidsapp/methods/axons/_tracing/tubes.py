"""The evidence for a tube at each voxel, and the centre lines of what has enough.

Across a tube the image falls off on all sides, and along it the image stays level (Sato et al.
1998). The evidence is that fall over its threshold, at the scale where it is greatest. It ends
where the profile turns, so a faint tube has the same outline as a bright one.
"""

from dataclasses import dataclass

import numpy as np

from bidsapp.compute.arrays import Array, Mask, serial_kernel
from bidsapp.methods.axons._tracing.filters import BESIDE_UM, RIM
from bidsapp.methods.axons._tracing.noise import Noise
from bidsapp.methods.axons._tracing.scales import Scales, shape_at

# The threshold is also tried this many times lower and higher.
SWING = 1.3
# Of `noise_floor`: the least height, in its own deviations.
_HEIGHT = 1.0
# The same for the least fall.
_FALL = 1.3
# Of the least height without noise: the least fall.
_CONTRAST = 0.7
# A voxel under this share of the greatest height nearby lies in the haze of something brighter.
_HAZE = 0.35
# Nearby is this far across, and this far in depth.
_NEARBY_UM = 0.6
_NEARBY_DEPTH_UM = 3.0
# Bright things have their own grain, so the threshold also rises by this share of that height.
_GRAIN = 0.04
# In a stack, every axon has a grainy haze above and below it.
_GRAIN_IN_DEPTH = 0.08
# A rise along a tube, as around a blob, counts against it with this weight.
_RISE = 0.7
# So does a slope across it, as on an edge.
_SLOPE = 1.0
# So does a valley at a finer scale, as between two tubes.
_VALLEY = 1.5
# A fall along the tube, as in a speck, takes this much from its lead over the noise.
_SPECK = 0.7
# More evidence than this decides nothing, so no coarser scale is tried.
_AMPLE = 2.0


@dataclass(frozen=True, eq=False)
class Tubes:
    """The voxels that look like part of a tube.

    `mask` has evidence at the lowest threshold. The others are for its voxels, in order.
    """

    mask: Mask
    places: Array
    evidence: Array

    def evidence_at(self, voxels: Array) -> Array:
        """Look up the evidence at the voxels (N, 3), which is 0 outside the mask."""
        wanted = np.ravel_multi_index(tuple(voxels.T), self.mask.shape)
        indices = np.searchsorted(self.places, wanted)
        return np.asarray(np.append(self.evidence, np.float32(0))[indices] * self.mask.flat[wanted])


def find_tubes(scales: Scales, noise: Noise, noise_floor: float, least_height: float) -> Tubes:
    """Find the voxels with evidence for a tube at any scale.

    `least_height` is the contrast that an axon needs without any noise.
    """
    height, (step_um, pixel_um, _) = scales.height, scales.spacing_um
    floor = noise.offset + _HEIGHT * noise_floor * noise.height
    places = np.flatnonzero(height > np.float32(max(floor * noise.factors.min(), least_height / 2)))
    factors = np.interp(scales.background.ravel()[places], noise.levels, noise.factors)
    is_high = height.ravel()[places] > floor * factors
    places, factors = places[is_high], factors[is_high]
    beside = max(1, round(BESIDE_UM / pixel_um))
    deep = max(1, round(_NEARBY_DEPTH_UM / step_um)) if step_um else 0
    margin = max(beside, int(scales.strides[-1, 1]))
    nearby = _nearby(
        height, scales.background, places, deep, round(_NEARBY_UM / pixel_um), beside, margin
    )
    is_clear = nearby > 0
    places, factors, nearby = places[is_clear], factors[is_clear], nearby[is_clear]
    grain = (_GRAIN_IN_DEPTH if step_um else _GRAIN) * nearby
    responses = np.zeros((3, len(places)), np.float32)
    for image, strides, gains, deviation in zip(
        scales.images, scales.strides, scales.gains, noise.curvature, strict=True
    ):
        noises = _FALL * noise_floor * deviation * factors
        thresholds = np.maximum(noises, _CONTRAST * least_height) + grain
        _weigh(image, places, strides, gains, noises, thresholds, responses)
    is_kept = responses[0] * SWING > 1
    mask = np.zeros(height.shape, bool)
    mask.ravel()[places[is_kept]] = True
    return Tubes(mask, places[is_kept], responses[1, is_kept])


def radii_um(scales: Scales, noise: Noise, voxels: Array, widest_um: float) -> Array:
    """Measure half the narrowest width at half height through each voxel, within its plane."""
    radii, most = np.empty(len(voxels), np.float32), round(widest_um / scales.spacing_um[1])
    _half_widths(scales.height, noise.offset, voxels, most, radii)
    return radii * np.float32(scales.spacing_um[1])


@serial_kernel
def _nearby(
    height: Array, background: Array, places: Array, deep: int, wide: int, beside: int, margin: int
) -> Array:
    """The greatest height near each place; 0 in haze, on a rim, and at the tile's edge."""
    planes, rows, columns = height.shape
    heights, grounds, result = height.ravel(), background.ravel(), np.zeros(len(places), np.float32)
    line = 0
    for n, at in enumerate(places):
        while at >= (line + 1) * columns:
            line += 1
        z, y = (line // rows, line % rows) if planes > 1 else (0, line)
        x = at - line * columns
        if min(y, x, rows - 1 - y, columns - 1 - x) < margin:
            continue
        highest, ground = heights[at], grounds[at]
        for i in range(-1, 2):
            for j in range(-1, 2):
                ground = max(ground, grounds[at + (i * columns + j) * beside])
                for k in range(max(-deep, -z), min(deep + 1, planes - z)):
                    highest = max(
                        highest, heights[at + k * rows * columns + (i * columns + j) * wide]
                    )
        if heights[at] >= _HAZE * highest and not ground - grounds[at] > RIM * heights[at]:
            result[n] = highest
    return result


@serial_kernel
def _weigh(
    image: Array,
    places: Array,
    strides: Array,
    gains: Array,
    noises: Array,
    thresholds: Array,
    responses: Array,
) -> None:
    """Raise the `responses` to this scale's. Rows: evidence, evidence less specks, valleys."""
    values, planes, size = image.ravel(), len(image), image[0].size
    down, right, z = strides[1] * image.shape[2], strides[1], 0
    for n, at in enumerate(places):
        while at >= (z + 1) * size:
            z += 1
        if responses[1, n] > _AMPLE:
            continue
        plane = at - min(strides[0], z) * size, at + min(strides[0], planes - 1 - z) * size
        fall, rise, slope = shape_at(values, at, plane, down, right, (gains[0], gains[1], gains[2]))
        if np.isfinite(fall + rise + slope):
            tube = fall - _RISE * max(rise, 0.0) - _SLOPE * slope - _VALLEY * responses[2, n]
            evidence, lead = tube / thresholds[n], (tube + _SPECK * min(rise, 0.0)) / noises[n]
            responses[0, n] = max(responses[0, n], evidence)
            responses[1, n] = max(responses[1, n], min(evidence, lead))
            responses[2, n] = max(responses[2, n], rise - thresholds[n] / 2)


@serial_kernel
def _half_widths(height: Array, offset: float, voxels: Array, most: int, radii: Array) -> None:
    rows, columns = height.shape[1:]
    for n in range(len(voxels)):
        z, y, x = voxels[n, 0], voxels[n, 1], voxels[n, 2]
        half, narrowest = (height[z, y, x] + offset) / 2, float(most)
        for dy, dx in ((0, 1), (1, 0), (1, 1), (1, -1)):
            width, stride = 1, np.sqrt(dy * dy + dx * dx)
            for way in (-1, 1):
                row, column = y + way * dy, x + way * dx
                while (
                    width * stride < narrowest
                    and 0 <= row < rows
                    and 0 <= column < columns
                    and height[z, row, column] > half
                ):
                    width, row, column = width + 1, row + way * dy, column + way * dx
            narrowest = min(narrowest, width * stride)
        radii[n] = narrowest / 2
