"""Intensity classes from a histogram."""

import numpy as np

from bidsapp.compute.arrays import Array


def isodata(values: Array, count: int) -> Array:
    """The ascending centres of one-dimensional k-means."""
    counts, edges = np.histogram(values, 512)
    levels = (edges[1:] + edges[:-1]) / 2
    low, high = np.quantile(values, (0.01, 0.99))
    centres: Array = np.linspace(low, high, 2 * count + 1)[1::2]
    for _ in range(100):
        nearest = np.digitize(levels, (centres[1:] + centres[:-1]) / 2)
        sizes = np.bincount(nearest, counts, count)
        centres = np.where(
            sizes > 0, np.bincount(nearest, counts * levels, count) / np.maximum(sizes, 1), centres
        )
    return centres
