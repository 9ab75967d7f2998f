"""The cortex's regional measures for hundreds of regions at once."""

from collections.abc import Collection, Mapping

import numpy as np

from bidsapp.compute.arrays import Array


def summarise_regions(
    labels: Array, measures: Mapping[str, Array], summed: Collection[str], white: Array, pial: Array
) -> dict[int, dict[str, float]]:
    """For each label but 0, the row of a Desikan-Killiany region. `white` and `pial` are areas.

    One pass over the vertices serves all regions; a mask for each would take several seconds.
    """
    numbers, places = np.unique(labels, return_inverse=True)
    areas_mm2 = measures["area_mm2"]

    def total(values: Array) -> Array:
        return np.bincount(places, values)

    shares, white_shares = (x / np.maximum(total(x), 1e-300)[places] for x in (areas_mm2, white))

    def mean(values: Array) -> Array:
        return total(values * shares)

    columns = {name: (total if name in summed else mean)(x) for name, x in measures.items()}
    spread_mm = measures["thickness_mm"] - columns["thickness_mm"][places]
    columns |= {
        "thickness_nearest_mm": total(measures["thickness_nearest_mm"] * white_shares),
        "thickness_sd_mm": np.sqrt(mean(spread_mm**2)),
        "white_area_mm2": total(white),
        "pial_area_mm2": total(pial),
        "absolute_curvature_per_mm": mean(np.abs(measures["mean_curvature_per_mm"])),
    }
    return {
        int(number): {name: float(values[place]) for name, values in columns.items()}
        for place, number in enumerate(numbers)
        if number
    }
