"""The noise of each filter, as the quiet parts of the image show it.

Nothing is assumed of its correlation, since each filter's own response is measured. Nor need it be
normal: where a detector's offset lets only rare specks pass, a median would give 0, and even the
standard deviation far too little. So the deviation is that of the normal distribution with the
same sixth moment, which has tails as heavy.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bidsapp.compute.arrays import Array, Mask, serial_kernel
from bidsapp.methods.axons._tracing.filters import grey_dilation
from bidsapp.methods.axons._tracing.scales import Scales

# The edge of the blocks in which the noise is measured.
_BLOCK_UM = 10.0
# The distance between the samples in a block.
_SAMPLE_UM = 0.66
# A small image gets smaller blocks, so that it has this many.
_BLOCKS = 50
_NORMAL_MOMENT = 15
# What stands out by this many deviations is no noise, unless it is a speck.
_STANDS_OUT = 4.0
# A speck covers at most this area of a plane.
_SPECK_UM2 = 12.0
# What lies this near something larger is no noise either. The distances are tried in turn.
_AWAY_UM = (3.0, 1.5, 0.0)
# The first counts that leaves this share of the image.
_LEAST_FREE = 0.15
# Faint axons and dust remain, but not in this share of the blocks.
_QUIET = 0.25
# Noise is measured apart for up to this many brightnesses.
_LEVELS = 6
# Each has this many blocks or more.
_LEAST_BLOCKS = 24


@dataclass(frozen=True, eq=False)
class Noise:
    """The noise of the top-hat and of the curvatures, by the brightness of the background.

    At the background `levels`, which rise, the noise is `factors` times the usual.

    Usually the top-hat is `offset` with the deviation `height`, and `curvature` holds the
    deviation of each scale's second difference. All are in the image's units.
    """

    levels: Array
    factors: Array
    offset: float
    height: float
    curvature: Array


def describe_blocks(scales: Scales, halo: int, least: float) -> Array:
    """Measure the noise in each block of a tile.

    A row for each block: its background, its top-hat's mean and deviation, and the deviation of
    each scale's curvature. Blocks that are mostly masked, or near axons, are left out.
    """
    step_um, pixel_um = scales.spacing_um[:2]
    rows, columns = (size - 2 * halo for size in scales.height.shape[1:])
    edge = max(8, min(round(_BLOCK_UM / pixel_um), round(np.sqrt(rows * columns / _BLOCKS))))
    depth = max(1, round(_BLOCK_UM / step_um)) if step_um else 1
    sums = np.zeros([-(-len(scales.height) // depth), -(-rows // edge), -(-columns // edge), 8])
    every = max(1, round(_SAMPLE_UM / pixel_um))
    inner = slice(None), *[slice(halo, -halo, every)] * 2
    is_seen = np.isfinite(scales.images[0][inner])
    is_free = _background(scales.height[inner], is_seen, every * pixel_um, least)
    _add_up(
        scales.images, scales.height, scales.background, scales.strides[:, 1].copy(),
        is_free, halo, edge, depth, every, sums,
    )  # fmt: skip
    sums = sums.reshape(-1, 8)
    sums = sums[sums[:, 0] > sums[:, 0].max() / 3]
    means = sums[:, 1:] / sums[:, :1]
    tails = (means[:, 3:6] / _NORMAL_MOMENT) ** (1 / 6)
    heaviness = tails[:, 0] / np.maximum(np.sqrt(means[:, 6]), 1e-300)
    spread = np.sqrt(np.maximum(means[:, 2] - means[:, 1] ** 2, 0)) * heaviness
    return np.column_stack([means[:, :2], spread, tails * scales.gains[:, 1] ** 2])


def measure_noise(described: Sequence[Array], least: float) -> Noise:
    """Estimate the noise from the blocks of some tiles. No deviation is under `least`."""
    blocks = np.concatenate(described)
    if not len(blocks):
        return Noise(np.zeros(1), np.ones(1), 0.0, least, np.full(3, least))
    blocks = blocks[np.argsort(blocks[:, 0], kind="stable")]
    groups = np.array_split(blocks, int(np.clip(len(blocks) // _LEAST_BLOCKS, 1, _LEVELS)))
    finest = np.array([max(np.quantile(group[:, 3], _QUIET), least) for group in groups])
    levels, factors = (
        np.array([np.median(group[:, 0]) for group in groups]),
        finest / np.median(finest),
    )
    usual = blocks[:, 1:] / np.interp(blocks[:, :1], levels, factors)
    offset, *deviations = np.quantile(usual, _QUIET, axis=0)
    height, *curvature = np.maximum(deviations, least)
    return Noise(levels, factors, float(offset), float(height), np.array(curvature))


def _background(height: Array, is_seen: Mask, pixel_um: float, least: float) -> Mask:
    """Mark where there is nothing but noise and specks."""
    some = height[:, ::3, ::3][is_seen[:, ::3, ::3]]
    low, middle = np.quantile(some, (0.16, 0.5)) if some.size else (0, 0)
    in_plane = np.pad(np.ones((1, 3, 3), bool), ((1, 1), (0, 0), (0, 0)))
    labels = ndimage.label(height > middle + _STANDS_OUT * max(middle - low, least), in_plane)[0]
    is_large = np.bincount(labels.ravel()) * pixel_um**2 > _SPECK_UM2
    is_large[0] = False
    for away_um in _AWAY_UM:
        is_free = ~grey_dilation(is_large[labels], max(1, round(away_um / pixel_um)))
        if is_free.mean() > _LEAST_FREE:
            break
    return is_free


@serial_kernel
def _add_up(
    images: tuple[Array, Array, Array],
    height: Array,
    background: Array,
    strides: Array,
    is_free: Mask,
    halo: int,
    edge: int,
    depth: int,
    every: int,
    sums: Array,
) -> None:
    squares = np.empty((3, 2))
    for z in range(len(height)):
        for y in range(halo, height.shape[1] - halo, every):
            for x in range(halo, height.shape[2] - halo, every):
                if not is_free[z, (y - halo) // every, (x - halo) // every]:
                    continue
                for n in range(3):
                    image, d = images[n], strides[n]
                    twice = 2.0 * image[z, y, x]
                    down = image[z, y + d, x] + image[z, y - d, x] - twice
                    across = image[z, y, x + d] + image[z, y, x - d] - twice
                    squares[n, 0], squares[n, 1] = down * down, across * across
                if np.isfinite(squares[2, 0] + squares[2, 1]):
                    i, j, k = z // depth, (y - halo) // edge, (x - halo) // edge
                    sums[i, j, k, 0] += 1
                    sums[i, j, k, 1] += background[z, y, x]
                    sums[i, j, k, 2] += height[z, y, x]
                    sums[i, j, k, 3] += np.float64(height[z, y, x]) ** 2
                    for n in range(3):
                        sums[i, j, k, 4 + n] += (squares[n, 0] ** 3 + squares[n, 1] ** 3) / 2
                    sums[i, j, k, 7] += (squares[0, 0] + squares[0, 1]) / 2
