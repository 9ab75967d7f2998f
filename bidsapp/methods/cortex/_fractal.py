"""The fractal dimension of a surface, by counting boxes."""

import numpy as np

from bidsapp.compute.arrays import Array

# From above the mesh's edges to the width of a gyrus with its sulcus.
_BOXES_MM = np.geomspace(3.0, 20.0, 8)
# Each count is a mean over shifted grids, so that the head's position does not matter.
_SHIFTS = np.arange(5)[:, None] * np.array([1, 2, 3]) % 5 / 5


def fractal_dimension(points_mm: Array) -> float:
    """2 for a smooth sheet, 3 for one that fills space. The points (N, 3) must be dense."""
    from_corner = (points_mm - points_mm.min(axis=0)).T.copy()
    counts = []
    for size_mm in _BOXES_MM:
        shape = (from_corner.max(axis=1) / size_mm).astype(int) + 2
        occupied = np.zeros((len(_SHIFTS), *shape), bool)
        for boxes, shift in zip(occupied, _SHIFTS, strict=True):
            boxes[tuple((from_corner / size_mm + shift[:, None]).astype(int))] = True
        counts.append(occupied.sum())
    return float(-np.polyfit(np.log(_BOXES_MM), np.log(counts), 1)[0])
