"""The brain in a diffusion series."""

import numpy as np
from scipy import ndimage

from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods._errors import UnusableImageError
from bidsapp.volume.filters import gaussian, weighted_gaussian
from bidsapp.volume.histogram import isodata
from bidsapp.volume.morphology import closing, components, dilate, erode, fill_holes

# Wider than the scalp and the optic nerves, and narrower than the brainstem.
_BRIDGE_MM = 5.0
# The eyes have about 1 % of the brain's volume.
_SMALLEST_PART = 0.05
# Of the brighter class, in the root. If the darker one is above it, the image has no background.
_DARKEST_TISSUE = 0.72
_NEARBY_MM = 12.0
# White matter has over half the brain's mean unweighted signal, and bone a tenth.
_LEAST_SHARE = 0.4
# Of the unweighted and the weighted share. CSF makes up in the one for what it lacks in the other.
_LEAST_PRODUCT = 0.25


def mask_brain(b0: Array, weighted: Array, spacing_mm: Array) -> Mask:
    """Mask the brain in the mean unweighted and weighted images, which are in RAS order."""
    # Only the brain is bright in both. The root lifts a dark centre towards the bright rim.
    both = gaussian(np.maximum(b0, 0) * np.maximum(weighted, 0), 0.5) ** 0.25
    require_content(both)
    dark, light = isodata(both, 2)
    if dark > _DARKEST_TISSUE * light:
        return np.ones(both.shape, bool)
    rough = both > (dark + light) / 2
    core = _core(rough, spacing_mm)
    # Near the coils, even the skull is brighter than the centre. Compare with the brain nearby.
    b0_share, weighted_share = (
        image
        / np.maximum(weighted_gaussian(image, core, _NEARBY_MM, spacing_mm), image.mean() / 10)
        for image in (b0, weighted)
    )
    bright = rough & (b0_share > _LEAST_SHARE) & (b0_share * weighted_share > _LEAST_PRODUCT)
    brain = bright & dilate(_core(fill_holes(bright), spacing_mm), _BRIDGE_MM + 3, spacing_mm)
    brain = fill_holes(closing(_large_parts(brain), 3.0, spacing_mm))
    # A dark centre may open to the skull base or the image's edge, but never sideways.
    in_plane = ndimage.generate_binary_structure(2, 1)[..., None]
    return np.asarray(ndimage.binary_fill_holes(brain, in_plane))


def require_content(image: Array) -> None:
    """Raise UnusableImageError if nearly all of the image has its lowest value."""
    if not np.quantile(image, 0.99) > image.min():
        raise UnusableImageError("The image is empty. Convert it again from the scanner's files.")


def _core(bright: Mask, spacing_mm: Array) -> Mask:
    # A few slices cannot show what is a bridge.
    bridge_mm = min(_BRIDGE_MM, float((spacing_mm * bright.shape).min()) / 4)
    return _large_parts(erode(bright, bridge_mm, spacing_mm))


def _large_parts(mask: Mask) -> Mask:
    numbers, sizes = components(mask)
    if not sizes.any():
        raise UnusableImageError(
            f"It shows nothing wider than {2 * _BRIDGE_MM:g} mm, so no human brain. If it is one, "
            "check the voxel size in its header."
        )
    return np.asarray((sizes >= _SMALLEST_PART * sizes.max())[numbers])
