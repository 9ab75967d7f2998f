"""The regional table of the cortex, for Desikan-Killiany's atlas and every other."""

from collections.abc import Mapping

import numpy as np

from bidsapp.anatomy.ribbon import Ribbon
from bidsapp.compute.arrays import Array

# These measures add up over vertices. All others are averaged.
SUMMED = ("area_mm2", "volume_mm3")
_SUMMED_COLUMNS = (*SUMMED, "white_area_mm2", "pial_area_mm2")

Row = dict[str, float]


def summarise_regions(
    ribbon: Ribbon, measures: Mapping[str, Array], labels: Array
) -> dict[int, Row]:
    """Sum, or average by area, the `measures` (V,) over each of the `labels` (V,) but 0.

    One pass over the vertices serves all regions; for hundreds, a mask for each would take several
    seconds. A region without a vertex has no row.
    """
    numbers, places = np.unique(labels, return_inverse=True)

    def total(values: Array) -> Array:
        return np.bincount(places, values)

    shares, white_shares = (
        areas_mm2 / np.maximum(total(areas_mm2), 1e-300)[places]
        for areas_mm2 in (measures["area_mm2"], ribbon.white_areas_mm2)
    )

    def mean(values: Array) -> Array:
        return total(values * shares)

    columns = {key: (total if key in SUMMED else mean)(values) for key, values in measures.items()}
    deviations_mm = measures["thickness_mm"] - columns["thickness_mm"][places]
    columns |= {
        # FreeSurfer's tables average over the white surface, where the thin fundi count for more.
        "thickness_nearest_mm": total(measures["thickness_nearest_mm"] * white_shares),
        "thickness_sd_mm": np.sqrt(mean(deviations_mm**2)),
        "white_area_mm2": total(ribbon.white_areas_mm2),
        "pial_area_mm2": total(ribbon.pial_areas_mm2),
        "absolute_curvature_per_mm": mean(np.abs(measures["mean_curvature_per_mm"])),
    }
    return {
        int(number): {key: float(values[place]) for key, values in columns.items()}
        for place, number in enumerate(numbers)
        if number
    }


def summarise_hemisphere(
    ribbon: Ribbon, measures: Mapping[str, Array], names: Mapping[int, str]
) -> tuple[dict[str, Row], Row]:
    """Summarise each of the ribbon's own regions, by its name, and the whole cortex.

    A region without a vertex has sums of 0 and means of NaN.
    """
    rows = summarise_regions(ribbon, measures, ribbon.labels)
    # The wall gets a number too, so that the columns are known even if there is no cortex.
    parts = summarise_regions(ribbon, measures, np.where(ribbon.is_cortex, 1, 2))
    empty = {key: 0.0 if key in _SUMMED_COLUMNS else np.nan for key in parts[min(parts)]}
    regions = {name: rows.get(number, dict(empty)) for number, name in names.items() if number}
    return regions, parts.get(1, empty)
