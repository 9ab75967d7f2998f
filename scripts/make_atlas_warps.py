"""Compute the warps in bidsapp/atlas/data, which bring the atlases into the 2009c template."""

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.atlas.sources import read_source, write_warp
from bidsapp.atlas.template import on_tissue_scale, read_aseg
from bidsapp.registration.affine import refine_affine
from bidsapp.registration.deformation import Deformation
from bidsapp.registration.diffeomorphic import WarpLevel, register_diffeomorphic
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Volume, bounding_box, upright_grid
from bidsapp.volume.morphology import dilate
from bidsapp.volume.resample import Sampler

_STORED_SPACING_MM = 2.0
_STIFF = (WarpLevel(3.0, 20, 2.5, 1.0), WarpLevel(2.0, 30, 2.0, 0.8))
_FINE = (WarpLevel(2.0, 40, 1.7, 0.5), WarpLevel(1.5, 40, 2.0, 0.6))


def main() -> None:
    whole = read_source("2009c_t1")
    brain = whole.cropped(bounding_box(whole.data > 0, 6))
    spacing_mm = brain.grid.spacing_mm
    weight = Volume(dilate(brain.data > 0, 2, spacing_mm), brain.grid)

    fixed, moving = _unit_scaled(brain), _unit_scaled(read_source("2009a_t1"))
    affine = refine_affine(fixed, weight, moving, np.eye(4), 2.0).fixed_to_moving
    _store("2009a", register_diffeomorphic(fixed, weight, moving, affine, _STIFF), brain)

    # The label atlas has folds of its own and comes without its T1w. One is painted from its
    # labels, and trusted wherever the labels have a visible border. FSL's template, in whose space
    # it lies, would be no better a guide, and is for non-commercial use only.
    labels = read_aseg()
    painted = gaussian(np.pad(aseg.typical_brightness(labels.data), 8, constant_values=1), 0.9)
    padded = labels.grid.cropped(tuple(slice(-8, size + 8) for size in labels.grid.shape))
    fixed, moving = Volume(on_tissue_scale(brain.data) / 3, brain.grid), Volume(painted / 3, padded)
    affine = refine_affine(fixed, weight, moving, np.eye(4), 2.0).fixed_to_moving
    faint = (*aseg.THALAMUS, *aseg.PALLIDUM, *aseg.VENTRAL_DC)
    unseen = dilate(aseg.is_in(Sampler(brain.grid, affine).labels(labels), faint), 3, spacing_mm)
    seen = Volume(weight.data & ~unseen, brain.grid)
    _store("aseg", register_diffeomorphic(fixed, seen, moving, affine, _FINE), brain)


def _unit_scaled(volume: Volume) -> Volume:
    return Volume(volume.data / volume.data.max(), volume.grid)


def _store(name: str, warp: Deformation, template: Volume) -> None:
    grid = upright_grid(template.grid.corners_mm(), _STORED_SPACING_MM)
    field = Sampler(grid).channels(warp.displacement_mm, warp.grid)
    write_warp(name, Deformation(warp.affine, field, grid))
    print(f"{name}: mean displacement {np.linalg.norm(field, axis=0).mean():.2f} mm")


if __name__ == "__main__":
    main()
