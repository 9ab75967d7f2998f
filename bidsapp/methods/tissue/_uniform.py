"""MP2RAGE's uniform image, whose background is not dark but noise over the whole range."""

import numpy as np

from bidsapp.volume.arrays import Array, as_float32
from bidsapp.volume.filters import gaussian

# Of the image's range: the least level of the air, and its least step from voxel to voxel.
_BRIGHT, _ROUGH = 0.25, 0.08
# Of the second inversion's bright tissue. Air and bone lie below this, and CSF above.
_NO_SIGNAL = 0.08


def has_noisy_background(image: Array) -> bool:
    """Whether several corners are bright and rough, unlike the middle. Some may be blanked."""
    sample = image[::2, ::2, ::2]
    if not np.isfinite(sample).any():
        return False
    low, high = np.nanquantile(sample, (0.01, 0.995))
    edges = [max(2, size // 8) for size in image.shape]
    noisy = 0
    for sides in np.ndindex(2, 2, 2):
        box = tuple(
            slice(-n, None) if far else slice(n) for far, n in zip(sides, edges, strict=True)
        )
        corner = np.nan_to_num(as_float32(image[box]) - low)
        is_bright = np.median(corner) > _BRIGHT * (high - low)
        noisy += is_bright and np.median(np.abs(np.diff(corner))) > _ROUGH * (high - low)
    middle = np.nan_to_num(as_float32(image[tuple(slice(3 * n, 5 * n) for n in edges)]))
    # Noise all through is no head at all.
    return bool(noisy >= 3 and np.median(np.abs(np.diff(middle))) < 1.5 * _ROUGH * (high - low))


def darken_background(uniform: Array, second_inversion: Array) -> Array:
    """Fade out what has no signal in the second inversion. Tissue keeps its contrast."""
    signal = gaussian(np.nan_to_num(second_inversion), 0.7)
    bright = np.quantile(signal[signal > signal.mean()], 0.75)
    share = np.square(np.square(signal / np.float32(_NO_SIGNAL * bright)))
    return as_float32((uniform - np.nanmin(uniform)) * share / (1 + share))
