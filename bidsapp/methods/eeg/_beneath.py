"""What lies under each electrode, and which electrode lies over each region."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from bidsapp.compute.arrays import Array
from bidsapp.methods.eeg._shell import Shell
from bidsapp.methods.eeg._sources import CortexMeshes
from bidsapp.surface.vectors import row_lengths

# So many vertices of a region give its mean distance to a few tenths of a millimetre.
_REGION_SAMPLES = 1000


@dataclass(frozen=True, eq=False)
class Beneath:
    """Along the line from each electrode to the nearest pial vertex, which is `cortex_mm`."""

    cortex_mm: Array
    hemispheres: Array
    labels: Array
    distances_mm: Array
    scalp_thickness_mm: Array
    skull_thickness_mm: Array
    skull_mm: Array


def look_beneath(
    electrodes_mm: Array, cortex: Mapping[str, CortexMeshes], skull: Sequence[Shell]
) -> Beneath:
    """`skull` are its inner and outer surface, and `skull_mm` is where the line meets the first."""
    sides = np.concatenate([np.full(side.labels.size, hemi) for hemi, side in cortex.items()])
    labels = np.concatenate([side.labels for side in cortex.values()])
    pial_mm = np.concatenate([side.pial.vertices for side in cortex.values()])
    outside_wall = np.flatnonzero(labels > 0)
    distances_mm, closest = KDTree(pial_mm[outside_wall], balanced_tree=False).query(electrodes_mm)
    nearest = outside_wall[closest]
    inner_mm, outer_mm = (shell.crossing(pial_mm[nearest], electrodes_mm) for shell in skull)
    return Beneath(
        cortex_mm=pial_mm[nearest],
        hemispheres=sides[nearest],
        labels=labels[nearest],
        distances_mm=distances_mm,
        scalp_thickness_mm=row_lengths(electrodes_mm - outer_mm),
        skull_thickness_mm=row_lengths(outer_mm - inner_mm),
        skull_mm=inner_mm,
    )


def region_distances_mm(electrodes_mm: Array, side: CortexMeshes) -> dict[int, Array]:
    """For each region, the mean distance from its pial surface to each electrode."""
    areas_mm2, distances_mm = side.pial.vertex_areas(), {}
    for label in np.unique(side.labels[side.labels > 0]):
        vertices = np.flatnonzero(side.labels == label)
        vertices = vertices[:: -(-vertices.size // _REGION_SAMPLES)]
        away_mm = cdist(side.pial.vertices[vertices], electrodes_mm)
        distances_mm[int(label)] = np.average(away_mm, axis=0, weights=areas_mm2[vertices])
    return distances_mm
