"""Split a brain's spectrum by frequency and direction."""

from collections.abc import Iterator, Sequence
from itertools import pairwise, product

import numpy as np
from scipy import fft

from bidsapp.compute.arrays import Array, as_float32

# The 13 lines through a voxel and two of its neighbours
CUBE_AXES = np.array([axis for axis in product((-1, 0, 1), repeat=3) if axis > (0, 0, 0)])


def windowed_spectrum(image: Array, window: Array) -> Array:
    """Transform the windowed image less its mean, which would leak into all frequencies."""
    mean = (image * window).sum(dtype=float) / window.sum(dtype=float)
    varying = as_float32(image - np.float32(mean)) * window
    return np.asarray(fft.rfftn(varying, _padded(image.shape)))


def cones(
    shape: tuple[int, ...], spacing_mm: Array, edges_per_mm: Sequence[float], cosine: float
) -> Iterator[tuple[tuple[Array, ...], Array]]:
    """Yield each band's indices into a `windowed_spectrum`, and their weights in 13 cones.

    The weights (13, indices) take the mean within the angle of this `cosine` around each axis.
    """
    kinds = (fft.fftfreq, fft.fftfreq, fft.rfftfreq)
    frequencies = [
        as_float32(kind(size, step))
        for kind, size, step in zip(kinds, _padded(shape), spacing_mm, strict=True)
    ]
    radius = np.sqrt(sum(np.square(along) for along in np.ix_(*frequencies)))
    directions = as_float32(CUBE_AXES / np.linalg.norm(CUBE_AXES, axis=1, keepdims=True))
    for low, high in pairwise(edges_per_mm):
        band = np.nonzero((radius > low) & (radius < high))
        waves = np.stack([along[index] for along, index in zip(frequencies, band, strict=True)])
        inside = as_float32(np.abs(directions @ waves) > cosine * radius[band])
        yield band, inside / inside.sum(axis=1, keepdims=True)


def _padded(shape: tuple[int, ...]) -> list[int]:
    return [fft.next_fast_len(size, real=True) for size in shape]
