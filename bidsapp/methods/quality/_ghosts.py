"""Explain what lies in the white matter by the head's own distant edges.

A 3-D scan fills k-space plane by plane along one axis. If the head moves meanwhile, each plane
holds it in another pose. To first order that adds six images, the head's derivatives by three
shifts and three turns, each convolved along that axis with an unknown kernel. The kernels are
fitted to half of the image's lines and tried on the other half. Noise, lesions and the mottled WM
of old age do not repeat distant edges, so they do not count.
"""

import numpy as np
from scipy import fft

from bidsapp.compute.arrays import Array, Mask, as_float32

# An edge this near shows in a still scan too, through partial volume and interpolation.
_NEAREST_EDGE_VOXELS = 2
# The kernels have some 1,500 values. More lines than this only cost time.
_MOST_LINES = 1800
# The halves are a chequerboard of this width, so that they share little anatomy and noise.
_SQUARE_MM = 12.0
_ITERATIONS = 6
# Of a derivative's mean power. It keeps frequencies without any signal out of the fit.
_RIDGE = 1e-3


def ghost_variance(
    edges: Array, residual: Array, deep: Mask, *, start: int, spacing_mm: Array
) -> float:
    """The covariance of each half's residual with what the other half predicts for it.

    Lines run along the last axis. Those of `edges` are whole, and the others begin at `start`.
    """
    lines = np.argwhere(deep[1:-1, 1:-1].any(axis=2)) + 1
    lines = lines[:: len(lines) // _MOST_LINES + 1]
    spectra = fft.rfft(_derivatives(edges, lines, spacing_mm)).transpose(2, 0, 1)
    padding = ((start, edges.shape[2] - start - deep.shape[2]), (0, 0))
    values, seen = (np.pad(data[tuple(lines.T)].T, padding) for data in (residual, deep))
    is_black = (lines * spacing_mm[:2] // _SQUARE_MM).sum(axis=1) % 2 == 0
    halves = [
        (np.ascontiguousarray(spectra[:, :, half]), values[:, half], seen[:, half])
        for half in (is_black, ~is_black)
    ]
    covariance = sum(
        float((_fit_kernels(*fitted) * _correlate(*tried[:2])).sum())
        for fitted, tried in (halves, halves[::-1])
    )
    return covariance / int(seen.sum())


def _derivatives(image: Array, lines: Array, spacing_mm: Array) -> Array:
    """(6, lines, length): by a shift along each axis, and by a turn about each."""
    i, j = lines.T
    along = image[i, j]
    steps = (
        image[i + 1, j] - image[i - 1, j],
        image[i, j + 1] - image[i, j - 1],
        np.roll(along, -1, axis=1) - np.roll(along, 1, axis=1),
    )
    dx, dy, dz = (step / np.float32(size) for step, size in zip(steps, spacing_mm, strict=True))
    places = (i[:, None], j[:, None], np.arange(image.shape[2]))
    x, y, z = (
        as_float32((place - place.mean()) * size)
        for place, size in zip(places, spacing_mm, strict=True)
    )
    stack = np.stack([dx, dy, dz, y * dz - z * dy, z * dx - x * dz, x * dy - y * dx])
    power = np.square(stack).mean(axis=(1, 2), keepdims=True)
    return as_float32(stack / np.sqrt(np.maximum(power, 1e-12)))


def _fit_kernels(spectra: Array, values: Array, seen: Mask) -> Array:
    """Least squares by conjugate gradients. The result has the shape (length, 6).

    `spectra` is (frequencies, 6, lines), and the others are (length, lines). If whole lines were
    seen, each frequency could be solved by itself, which makes a good preconditioner.
    """
    length = len(values)
    power = spectra.conj() @ spectra.transpose(0, 2, 1)
    inverse = np.linalg.inv(
        power + _RIDGE * max(values.size, 1) * np.eye(spectra.shape[1], dtype=np.float32)
    )
    is_far = np.abs(fft.fftfreq(length, 1 / length)).round()[:, None] > _NEAREST_EDGE_VOXELS

    def preconditioned(slope: Array) -> Array:
        solved = (inverse @ fft.rfft(slope * is_far, axis=0)[:, :, None])[:, :, 0]
        return np.asarray(fft.irfft(solved, length, axis=0) * is_far)

    slope = _correlate(spectra, values)
    kernels, direction, last = np.zeros_like(slope), np.zeros_like(slope), np.inf
    for _ in range(_ITERATIONS):
        descent = preconditioned(slope)
        if not (gain := float((descent * slope).sum())) > 0:
            break
        direction, last = descent + gain / last * direction, gain
        predicted = (fft.rfft(direction, axis=0)[:, None] @ spectra)[:, 0]
        change = _correlate(spectra, fft.irfft(predicted, length, axis=0) * seen)
        step = gain / float((direction * change).sum())
        kernels, slope = kernels + step * direction, slope - step * change
    return kernels


def _correlate(spectra: Array, values: Array) -> Array:
    """(length, 6): the sum over all lines of `values` times each derivative, at each lag."""
    products = (spectra @ fft.rfft(values, axis=0).conj()[:, :, None])[:, :, 0].conj()
    return np.asarray(fft.irfft(products, len(values), axis=0))
