"""A band of degrees, back on the vertices."""

import numpy as np
from scipy import ndimage

from bidsapp.compute.arrays import Array
from bidsapp.methods.spectrum._harmonics import LARGEST_BANDWIDTH, inverse_transform
from bidsapp.surface.vectors import unit_rows

# With six samples to the shortest wave, cubic splines are right to a few thousandths.
_OVERSAMPLING, _SMALLEST_BANDWIDTH = 3, 32


def band_values(coefficients: Array, directions: Array, *, lowest: int = 0, highest: int) -> Array:
    """Sum the degrees from `lowest` to `highest`, both included.

    Parameters
    ----------
    coefficients : (B, B) or (C, B, B) complex ndarray
        As from `forward_transform`.
    directions : (N, 3) ndarray
        Such as the vertices of a sphere about the origin.

    Returns
    -------
    (N,) or (N, C) ndarray
    """
    if not 0 <= lowest <= highest < coefficients.shape[-1]:
        limit = coefficients.shape[-1] - 1
        raise ValueError(
            f"The band must lie within degrees 0 to {limit}, got {lowest} to {highest}."
        )
    band = coefficients[..., : highest + 1, : highest + 1].copy()
    band[..., :lowest, :] = 0
    bandwidth = min(max(_OVERSAMPLING * highest, _SMALLEST_BANDWIDTH), LARGEST_BANDWIDTH)
    x, y, z = unit_rows(directions).T
    at = [
        np.arccos(z.clip(-1, 1)) * 2 * bandwidth / np.pi - 0.5,
        np.arctan2(y, x) % (2 * np.pi) * bandwidth / np.pi,
    ]
    columns = []
    for one in band.reshape(-1, *band.shape[-2:]):
        samples = inverse_transform(one, bandwidth)
        # Continued over the poles, the grid is periodic in both directions.
        torus = np.vstack([samples, np.roll(samples[::-1], bandwidth, axis=1)])
        columns.append(ndimage.map_coordinates(torus, at, order=3, mode="grid-wrap"))
    return np.column_stack(columns).reshape(len(directions), *coefficients.shape[:-2])
