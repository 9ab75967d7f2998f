"""What echo-planar imaging does to a head: a field, and the signal that it pushes about."""

import numpy as np

from bidsapp.compute.arrays import Array, Mask, as_float32
from bidsapp.phantoms.artefacts import smooth_displacement_mm
from bidsapp.volume.grid import Grid

# Above the sinuses and both ear canals: the place in the brain's box, the width in mm, the height.
_HUMPS = (((0.5, 0.85, 0.35), 24, 1.0), ((0.1, 0.5, 0.2), 20, -0.8), ((0.9, 0.5, 0.2), 20, -0.8))
# Of the highest hump: the broad waves that a shim leaves.
_WAVES = 0.25


def planted_shift_mm(brain: Mask, grid: Grid, largest_mm: float, seed: int = 0) -> Array:
    """Make a shift with humps above the sinuses and ears, and the waves of a shim.

    Its median in the brain is 0, as the scanner tunes its frequency to the head.
    """
    points_mm = grid.points_mm(brain)
    shift = smooth_displacement_mm(grid.shape, _WAVES, np.random.default_rng(seed))[0]
    for place, width_mm, height in _HUMPS:
        centre_mm = points_mm.min(axis=0) + place * np.ptp(points_mm, axis=0)
        squares = sum((grid.coordinate_mm(n) - centre_mm[n]) ** 2 for n in range(3))
        shift += height * np.exp(-squares / (2 * width_mm**2))
    shift -= np.median(shift[brain])
    return as_float32(shift * largest_mm / np.abs(shift[brain]).max())


def distorted(images: Array, grid: Grid, axis: int, shift_mm: Array) -> Array:
    """Push the signal of images (X, Y, Z, ...) along an axis, and keep each line's total."""
    shift = np.moveaxis(shift_mm / grid.spacing_mm[axis], axis, 2)
    edged, faces = np.pad(shift, ((0, 0), (0, 0), (1, 1)), "edge"), np.arange(shift.shape[2] + 1)
    landed = np.maximum.accumulate(faces + (edged[..., 1:] + edged[..., :-1]) / 2, axis=2)
    origins = np.apply_along_axis(lambda line: np.interp(faces, line, faces), 2, landed)
    whole = np.minimum(origins.astype(int), len(faces) - 2)

    def push(image: Array) -> Array:
        lines = np.moveaxis(image, axis, 2).astype(float)
        beyond = (origins - whole - 1) * np.take_along_axis(lines, whole, 2)
        totals = np.take_along_axis(lines.cumsum(axis=2), whole, 2) + beyond
        return np.asarray(np.moveaxis(np.diff(totals), 2, axis))

    volumes = np.moveaxis(images.reshape(*grid.shape, -1), 3, 0)
    return np.stack([as_float32(push(volume)) for volume in volumes], axis=3).reshape(images.shape)
