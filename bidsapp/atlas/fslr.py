"""The Human Connectome Project's mesh of 32,492 vertices, placed on fsaverage's sphere.

`scripts/make_surface_tables.py` makes the stored file.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from bidsapp.compute.arrays import Array, Mask
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.vectors import unit_rows

FSLR_VERTICES, FINE_FSLR_VERTICES = 32492, 163842

_FILE = Path(__file__).parent / "data" / "fslr_32k.npz"
# On a sphere of radius 100, a step is 0.003 mm.
_STEPS = 32767


@dataclass(frozen=True, eq=False)
class FslrHemisphere:
    """One hemisphere of fsLR 32k.

    `sphere` has the radius 1. CIFTI files hold only the vertices of the `cortex`.

    `in_fine_mesh` has each vertex's nearest in fsLR 164k.
    """

    sphere: Mesh
    cortex: Mask
    in_fine_mesh: Array


@cache
def load_fslr(hemisphere: str) -> FslrHemisphere:
    with np.load(_FILE) as stored:
        directions, faces, cortex, steps = (
            stored[f"{hemisphere}_{key}"] for key in ("directions", "faces", "cortex", "fine_steps")
        )
    return FslrHemisphere(Mesh(unit_rows(directions.T / _STEPS), faces.T), cortex, steps.cumsum())


def write_fslr(hemispheres: Mapping[str, FslrHemisphere]) -> None:
    arrays: dict[str, Array] = {}
    for name, side in hemispheres.items():
        arrays[f"{name}_directions"] = np.round(side.sphere.vertices.T * _STEPS).astype(
            np.int16, "C"
        )
        arrays[f"{name}_faces"] = side.sphere.faces.T.astype(np.uint16, "C")
        arrays[f"{name}_cortex"] = side.cortex
        # The differences compress far better.
        arrays[f"{name}_fine_steps"] = np.diff(side.in_fine_mesh, prepend=0).astype(np.int32)
    np.savez_compressed(_FILE, allow_pickle=False, **arrays)
