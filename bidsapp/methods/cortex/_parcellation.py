"""The medial wall, and the atlas's regions on the subject's mesh."""

import numpy as np

from bidsapp.atlas.fsaverage import AverageHemisphere
from bidsapp.compute.arrays import Array, Mask
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.rays import Hits
from bidsapp.surface.smoothing import neighbour_mean

# Where the hemisphere was cut from the rest, the label map falls from WM to CSF within a voxel.
_CUT_THICKNESS_MM = 0.8
# Blur coats the bare corpus callosum with a film that reads as thick as this. It is sought only
# about 8 mm around the atlas's wall, since elsewhere the cortex itself may be as thin.
_FILM_MM, _FRINGE_ROUNDS = 1.5, 2


def find_wall(middle: Mesh, thickness_mm: Array, near_centre: Mask) -> Mask:
    """The one patch that has no cortex in the image."""
    bare = neighbour_mean(middle, (thickness_mm < _CUT_THICKNESS_MM) | near_centre, 6) > 0.5
    return ~middle.largest_patch(~middle.largest_patch(bare))


def add_film(
    wall: Mask, middle: Mesh, thickness_mm: Array, hits: Hits, average: AverageHemisphere
) -> Mask:
    """Widen the wall by what adjoins it and is too thin for the cortex there."""
    fringe = average.sphere.grown(average.labels == 0, _FRINGE_ROUNDS)
    film = neighbour_mean(middle, thickness_mm < _FILM_MM, 6) > 0.5
    return middle.largest_patch(wall | (film & (hits.interpolate(fringe.astype(float)) > 0.5)))


def assign_labels(hits: Hits, average: AverageHemisphere, wall: Mask) -> Array:
    """`hits` place the subject's vertices on the average's sphere."""
    votes = (average.labels[:, None] == np.arange(average.labels.max() + 1)).astype(float)
    # One round of smoothing takes the coarse mesh's zigzag out of the borders.
    votes = (votes + neighbour_mean(average.sphere, votes)).astype(np.float32)
    total = sum(votes[hits.corners[:, n]] * hits.weights[:, n, None] for n in range(3))
    return np.where(wall, 0, np.argmax(total, axis=1)).astype(np.int32)
