"""Count the lesions, and say where each lies."""

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods.tissue._result import Lesion
from bidsapp.volume.distance import distance_mm, nearest_label
from bidsapp.volume.grid import Volume, transform_points
from bidsapp.volume.morphology import components, dilate

# The first that applies counts.
ZONES = ("infratentorial", "periventricular", "juxtacortical", "deep")
# The usual limit in studies of ageing.
_PERIVENTRICULAR_MM = 10.0
# About the depth of the U-fibres.
_JUXTACORTICAL_MM = 3.0
# A lesion touches what lies this near, which bridges one blurred voxel.
_TOUCHING_MM = 2.0
_CORNERS_CONNECT = np.ones((3, 3, 3), bool)
_BELOW_TENTORIUM = (*aseg.CEREBELLUM, aseg.BRAINSTEM)
_HOSTS = (*aseg.CEREBRAL_WM, *aseg.CEREBELLAR_WM, aseg.BRAINSTEM)


def describe_lesions(
    share: Volume, regions: Array, template_to_world: Array
) -> tuple[tuple[Lesion, ...], dict[str, float]]:
    """The lesions from the largest down, and the volume in each of the `ZONES`, in ml.

    Confluent lesions span several zones, so the volumes are split voxel by voxel.
    """
    grid, inside = share.grid, share.data > 0
    spacing_mm, weights_ml = grid.spacing_mm, share.data[inside].astype(float) * grid.voxel_ml
    numbers, sizes = components(inside, _CORNERS_CONNECT)
    numbers = numbers[inside]

    def per_lesion(values: Array | float) -> Array:
        return np.bincount(numbers, weights_ml * values, len(sizes))[1:]

    solid = aseg.is_in(regions, _HOSTS) & ~inside
    host = nearest_label(regions * solid, spacing_mm)[inside]
    below = np.isin(host, _BELOW_TENTORIUM)
    lateral = aseg.is_in(regions, (*aseg.LATERAL_VENTRICLE, *aseg.TEMPORAL_HORN))
    ventricle_mm = distance_mm(lateral, spacing_mm)[inside]
    cortex = aseg.is_in(regions, aseg.CORTEX)
    under_cortex, at_cortex = (
        dilate(cortex, mm, spacing_mm)[inside] for mm in (_JUXTACORTICAL_MM, _TOUCHING_MM)
    )
    by_voxel = _first_zone(below, ventricle_mm <= _PERIVENTRICULAR_MM, under_cortex)
    zones_ml = np.bincount(by_voxel, weights_ml, len(ZONES))

    volumes_ml = per_lesion(1.0)
    zones = _first_zone(
        per_lesion(below) > volumes_ml / 2,
        per_lesion(ventricle_mm <= _TOUCHING_MM) > 0,
        per_lesion(at_cortex) > 0,
    )
    centres_mm = np.column_stack([per_lesion(x) / volumes_ml for x in grid.points_mm(inside).T])
    in_template_mm = transform_points(np.linalg.inv(template_to_world), centres_mm)
    lesions = tuple(
        Lesion(
            volume_ml=float(volumes_ml[n]),
            zone=ZONES[zones[n]],
            side="left" if in_template_mm[n, 0] < 0 else "right",
            centre_mm=tuple(centres_mm[n].tolist()),
            template_mm=tuple(in_template_mm[n].tolist()),
        )
        for n in np.argsort(-volumes_ml, kind="stable")
    )
    return lesions, dict(zip(ZONES, zones_ml.tolist(), strict=True))


def _first_zone(below: Mask, at_ventricle: Mask, at_cortex: Mask) -> Array:
    return np.asarray(np.argmax([below, at_ventricle, at_cortex, np.ones_like(below)], axis=0))
