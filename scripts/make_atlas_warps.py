"""Compute the warps in bidsapp/atlas/data, which bring the atlases into the 2009c template."""

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.atlas.sources import read_source, write_warp
from bidsapp.atlas.template import on_tissue_scale, read_aseg
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Volume, bounding_box, upright_grid
from bidsapp.volume.morphology import dilate
from bidsapp.volume.registration.affine import refine_affine
from bidsapp.volume.registration.deformation import Deformation
from bidsapp.volume.registration.diffeomorphic import Level, register_diffeomorphic

_STORED_SPACING_MM = 2.0


def main() -> None:
    whole = read_source("2009c_t1")
    brain = whole.cropped(bounding_box(whole.data > 0, 6))
    weight = Volume(dilate(brain.data > 0, 2, brain.grid.spacing_mm), brain.grid)

    symmetric = read_source("2009a_t1")
    labels = read_aseg()
    # The atlas comes without its T1w, so one is painted from its labels.
    painted = gaussian(np.pad(aseg.typical_brightness(labels.data), 8, constant_values=1), 0.9)
    padded_grid = labels.grid.cropped(tuple(slice(-8, size + 8) for size in labels.grid.shape))
    pairs = {
        "2009a": (brain.data / brain.data.max(), Volume(symmetric.data / symmetric.data.max(), symmetric.grid)),
        "aseg": (on_tissue_scale(brain.data) / 3, Volume(painted / 3, padded_grid)),
    }
    for name, (fixed_data, moving) in pairs.items():
        fixed = Volume(fixed_data, brain.grid)
        affine = refine_affine(fixed, weight, moving, np.eye(4), 2.0).fixed_to_moving
        levels = [Level(3.0, 30), Level(2.0, 40), Level(1.5, 40, 2.0, 0.7)]
        warp = register_diffeomorphic(fixed, weight, moving, affine, levels)
        stored = upright_grid(brain.grid.corners_mm(), _STORED_SPACING_MM)
        field = warp.to_fixed(stored).displacement_mm
        assert field is not None
        write_warp(name, Deformation(affine, field, stored))
        print(f"{name}: mean displacement {np.linalg.norm(field, axis=0).mean():.2f} mm")


if __name__ == "__main__":
    main()
