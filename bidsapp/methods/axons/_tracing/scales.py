"""A tile at three scales, and how it curves at each."""

from dataclasses import dataclass

import numpy as np

from bidsapp.compute.arrays import Array, serial_kernel
from bidsapp.methods.axons._tracing.filters import smooth_further, top_hat
from bidsapp.volume.filters import gaussian

# The two coarser scales, as shares of the widest axon.
_SHARES = (0.13, 0.28)
# The finest scale is this many pixels, but no more than `_FINEST_UM`.
_FINEST_PIXELS = 1.2
_FINEST_UM = 0.4
# The optics blur the thinnest axon to about this deviation.
_BLUR_UM = 0.3
# A light microscope blurs about this many times as much in depth as across.
DEPTH_BLUR = 2.5
# Differences are taken over this share of a scale.
_STRIDE = 0.7
# A thinner stack lies within one axon's blur, so nothing can fall off in depth.
_THIN_UM = 8.0
# Up to this share of the fall within the plane stands in for that.
_LENT = 0.5


@dataclass(frozen=True, eq=False)
class Scales:
    """A tile's scale space: the image at three degrees of smoothing.

    Arrays are (planes, rows, columns), and `spacing_um` is in that order.

    `height` is the top-hat of the finest image, and `background` what lies below it. A row of
    `strides` holds the distance in voxels, in depth and across, at which one scale's curvature is
    taken. Two `gains` turn those differences into heights of a line, and the first is 0 for one
    plane. The third is the share of the fall across that a thin stack lends to its depth.
    """

    images: tuple[Array, Array, Array]
    height: Array
    background: Array
    spacing_um: Array
    strides: Array
    gains: Array


def finest_um(pixel_um: float) -> float:
    """Give the finest scale, by which the planes are smoothed first."""
    return min(_FINEST_PIXELS * pixel_um, _FINEST_UM)


def scales_of(planes: Array, pixel_um: float, step_um: float | None, widest_um: float) -> Scales:
    """Build a tile's scale space.

    `planes` were smoothed within each plane. A single one has no `step_um`.
    """
    spacing_um = np.array([step_um or 0, pixel_um, pixel_um])
    lent = _LENT * max(1 - len(planes) * (step_um or 0) / _THIN_UM, 0)
    images: list[Array] = []
    strides, gains, variance_um2 = [], [], _BLUR_UM**2
    for sigma_um in (finest_um(pixel_um), *(widest_um * share for share in _SHARES)):
        image = smooth_further(images[-1], sigma_um / pixel_um) if images else planes
        depth = DEPTH_BLUR * sigma_um / step_um if step_um else 0.0
        images.append(gaussian(image, np.array([depth, 0, 0])) if step_um else image)
        variance_um2 += sigma_um**2
        stride = np.maximum(np.round(_STRIDE * np.array([depth, sigma_um / pixel_um])), 1)
        strides.append(stride)
        edges_um = np.array([(step_um or np.inf) / DEPTH_BLUR, pixel_um])
        gains.append([*np.sqrt(variance_um2) / (stride * edges_um), lent])
    height, background = top_hat(images[0], max(1, round(widest_um / 2 / pixel_um)))
    return Scales(
        (images[0], images[1], images[2]),
        height,
        background,
        spacing_um,
        np.array(strides, np.int64),
        np.array(gains),
    )


@serial_kernel
def shape_at(
    image: Array,
    at: int,
    plane: tuple[int, int],
    down: int,
    right: int,
    gains: tuple[float, float, float],
) -> tuple[float, float, float]:
    """Measure the shape of a line through a voxel, from the eigenvalues of the Hessian.

    Returns how much the image falls off across the line, how much it rises along it, and its slope
    across. Each is a height.

    For other kernels. `image` is flattened. `plane` are the voxel's neighbours in depth, and `down`
    and `right` the steps to the others. `gains` are a row of `Scales.gains`.
    """
    deep, flat, lent = gains
    twice = 2.0 * image[at]
    gy = flat / 2 * (image[at + down] - image[at - down])
    gx = flat / 2 * (image[at + right] - image[at - right])
    yy = flat**2 * (image[at + down] - twice + image[at - down])
    xx = flat**2 * (image[at + right] - twice + image[at - right])
    yx = (flat**2 / 4) * (
        (image[at + down + right] - image[at + down - right])
        - (image[at - down + right] - image[at - down - right])
    )
    if deep == 0:
        mean, apart = (yy + xx) / 2, np.sqrt((yy - xx) ** 2 / 4 + yx**2)
        along = mean + apart
        slope2 = (along * (gy**2 + gx**2) - yy * gy**2 - xx * gx**2 - 2 * yx * gy * gx) / (
            2 * apart + 1e-300
        )
        return apart - mean, along, np.sqrt(max(slope2, 0.0))
    low, high = plane
    gz = deep / 2 * (image[high] - image[low])
    zz = deep**2 * (image[high] - twice + image[low]) + lent * min(yy + xx, 0.0)
    zy = (image[high + down] - image[high - down]) - (image[low + down] - image[low - down])
    zx = (image[high + right] - image[high - right]) - (image[low + right] - image[low - right])
    zy, zx = deep * flat / 4 * zy, deep * flat / 4 * zx
    # The eigenvalues of a symmetric 3 x 3 matrix (Smith 1961).
    mean = (zz + yy + xx) / 3
    a, b, c = zz - mean, yy - mean, xx - mean
    size = np.sqrt((a * a + b * b + c * c + 2 * (zy * zy + zx * zx + yx * yx)) / 6) + 1e-90
    determinant = a * (b * c - yx * yx) - zy * (zy * c - yx * zx) + zx * (zy * yx - b * zx)
    angle = np.arccos(min(max(determinant / (2 * size**3), -1.0), 1.0)) / 3
    along = mean + 2 * size * np.cos(angle)
    least = mean + 2 * size * np.cos(angle + 2 * np.pi / 3)
    middle = 3 * mean - along - least
    if not middle < 0:
        return -middle, along, 0.0
    # Less `along`, the matrix has no part along the line, and weights the two ways across it.
    hz = (zz - along) * gz + zy * gy + zx * gx
    hy = zy * gz + (yy - along) * gy + yx * gx
    hx = zx * gz + yx * gy + (xx - along) * gx
    slope = np.sqrt(hz * hz + hy * hy + hx * hx) / (along - (least + middle) / 2 + 1e-90)
    return np.sqrt(least * middle), along, slope
