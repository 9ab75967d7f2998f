"""Broser's local threshold with a noise floor, in the plane and through a stack."""

import numpy as np
from scipy import ndimage

from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods.axons._settings import AxonSettings
from bidsapp.methods.axons._tracing.filters import (
    BESIDE_UM,
    RIM,
    Ridges,
    grey_dilation,
    grey_erosion,
    top_hat,
)
from bidsapp.methods.axons._tracing.levels import MosaicLevels
from bidsapp.volume.filters import gaussian

# Of the brightest axons' height: above this is always axon (Broser's 77 of 255).
_CERTAIN = 0.3
_CLOSING_UM = 0.33
# The greatest height nearby is looked for this far in depth, and this far across.
_DEPTH_UM = 3.0
_ACROSS_UM = 0.66
# An axon ends at this share of that height.
_HALF = 0.5
# A second axon above or below needs this share of the first's contrast.
_SECOND = 0.2


def segment(ridges: Ridges, levels: MosaicLevels, settings: AxonSettings, pixel_um: float) -> Mask:
    """Threshold the axons of a tile, and close holes and small gaps."""
    floor = settings.noise_floor * levels.noise
    threshold = ridges.mean + np.float32(max(settings.contrast * levels.scale, floor))
    np.minimum(threshold, np.float32(max(_CERTAIN * levels.scale, 4 * floor)), out=threshold)
    height, background = ridges.height.ravel(), ridges.background.ravel()
    width, reach = ridges.height.shape[1], max(1, round(BESIDE_UM / pixel_um))
    above = np.flatnonzero(ridges.height > threshold)
    above = above[(above > reach * (width + 1)) & (above < height.size - reach * (width + 1))]
    around = [row * width + column for row in (-1, 0, 1) for column in (-1, 0, 1)]
    limits = threshold.ravel()[above]
    support = sum((height[above + offset] > limits).astype(np.uint8) for offset in around)
    rise = np.fmax.reduce([background[above + reach * step] for step in around]) - background[above]
    mask = np.zeros(ridges.height.shape, bool)
    mask.ravel()[above[(support >= 3) & ~(rise > RIM * height[above])]] = True
    radius = round(_CLOSING_UM / pixel_um)
    return grey_erosion(grey_dilation(mask, radius), radius)


def segment_stack(
    planes: Array, in_plane: Mask, settings: AxonSettings, pixel_um: float, step_um: float
) -> Mask:
    """Find the depths at which the axons of `in_plane` lie."""
    height = top_hat(planes, max(1, round(settings.widest_um / 2 / pixel_um)))[0]
    # Sharing evidence with the neighbours keeps a faint stretch at its axon's depth.
    height = gaussian(height, 0.5, np.array([step_um, pixel_um, pixel_um]))
    nearby = grey_dilation(height, max(1, round(_ACROSS_UM / pixel_um)))[:, in_plane]
    nearby = ndimage.maximum_filter1d(nearby, 1 + 2 * max(1, round(_DEPTH_UM / step_um)), axis=0)
    height = height[:, in_plane]
    contrast = height - np.median(height, axis=0)
    mask = np.zeros(planes.shape, bool)
    mask[:, in_plane] = (height >= _HALF * nearby) & (contrast > _SECOND * contrast.max(axis=0))
    return mask
