"""Broser's steps in plain scikit-image, on a bright-field TIFF with pixels of 0.3225 µm."""

import sys

import numpy as np
import tifffile
from scipy import ndimage
from skimage import filters, measure, morphology  # type: ignore[attr-defined]

inverted = 255 - tifffile.imread(sys.argv[1])
smoothed = filters.gaussian(inverted.astype(np.float32), 0.93)
height = morphology.white_tophat(
    smoothed, morphology.footprint_rectangle((17, 17), decomposition="separable")
)
scale = np.percentile(height[::7, ::7], 99.9)
above = height > filters.threshold_local(height, 13, "mean", offset=-0.05 * scale)
supported = ndimage.convolve(above.view(np.uint8), np.ones((3, 3), np.uint8)) >= 3
mask = morphology.closing(above & supported | (height > 0.3 * scale), np.ones((3, 3), bool))
numbers = measure.label(morphology.skeletonize(mask), connectivity=2)
lines = (np.bincount(numbers.ravel()) >= 18)[numbers] & (numbers > 0)
straight = (lines[1:] & lines[:-1]).sum() + (lines[:, 1:] & lines[:, :-1]).sum()
diagonal = (lines[1:, 1:] & lines[:-1, :-1]).sum() + (lines[1:, :-1] & lines[:-1, 1:]).sum()
print(f"scikit-image: {0.3225 * (0.948 * straight + 1.343 * diagonal):.0f} µm")
