"""Straight lines through a person's measures over time."""

from collections.abc import Sequence

import numpy as np

from bidsapp.compute.arrays import Array


def slope_weights(years: Sequence[float]) -> Array:
    """Their sum of products with the values is the least-squares slope per year."""
    centred = np.array(years) - np.mean(years)
    return np.asarray(centred / (centred @ centred))


def percent_per_year(volumes: Sequence[float], years: Sequence[float]) -> float:
    """The slope of the logarithm, which only changes its sign if time is reversed."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return 100 * float(slope_weights(years) @ np.log(volumes))
