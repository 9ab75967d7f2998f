"""Register the PDw to the T1w, and judge whether they show the same head."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from bidsapp.volume.arrays import Array, Mask
from bidsapp.volume.grid import Volume, transform_points, translation
from bidsapp.volume.registration.information import mutual_information
from bidsapp.volume.registration.pyramid import blurred_for
from bidsapp.volume.registration.rigid import refine_rigid
from bidsapp.volume.resample import sample_points
from bidsapp.volume.rescale import coarsen

# The pyramid: each level's resolution in millimetres, and its number of samples.
_LEVELS = ((8.0, 8_000), (4.0, 25_000), (2.0, 60_000), (1.0, 120_000))
# Heads differ most in how far they nod.
_NODS_DEGREES = (-20, 0, 20)
# About half a gyrus, which spoils the match of the folds and keeps that of the outline.
_DISPLACEMENT_MM = 5.0


@dataclass(frozen=True, eq=False)
class Alignment:
    """`sharpness` is the information in the brain, over that when one image is displaced."""

    t1w_to_pdw: Array
    sharpness: float


def align(t1w: Volume, region: Mask, brain: Mask, pdw: Volume, *, scaled: bool) -> Alignment:
    """The images are compared in `region`, on the T1w's grid."""
    t1w, pdw = _from_zero_to_one(t1w), _from_zero_to_one(pdw)
    rng = np.random.default_rng(0)
    candidates = np.flatnonzero(region)

    def draw(voxels: Array, count: int) -> Array:
        # Off the grid, or interpolation would favour poses in which the two grids coincide.
        picked = np.unravel_index(np.sort(rng.choice(voxels, count)), region.shape)
        positions = np.column_stack(picked) + rng.uniform(-0.5, 0.5, (count, 3))
        return transform_points(t1w.grid.voxel_to_world, positions)

    starts = _starts(t1w, region, pdw)
    for spacing_mm, count in _LEVELS:
        points_mm = draw(candidates, count)
        values, moving = (
            sample_points(blurred_for(t1w, spacing_mm), points_mm),
            blurred_for(pdw, spacing_mm),
        )
        fits = [
            refine_rigid(points_mm, values, moving, start, scaled=scaled and spacing_mm < 8)
            for start in starts
        ]
        starts = [fit.fixed_to_moving for fit in sorted(fits, key=lambda fit: -fit.similarity)]
        starts = starts[: 2 if spacing_mm == 8 else 1]
    return Alignment(
        starts[0], _sharpness(t1w, draw(np.flatnonzero(brain), 60_000), pdw, starts[0])
    )


def _from_zero_to_one(image: Volume) -> Volume:
    top = float(np.quantile(image.data[::2, ::2, ::2], 0.995))
    return Volume(image.data / np.float32(top), image.grid)


def _starts(t1w: Volume, region: Mask, pdw: Volume) -> list[Array]:
    """The headers' own pose, and poses that bring the heads' centres together."""
    centres = []
    for image in (Volume(t1w.data * region, t1w.grid), pdw):
        coarse = coarsen(image, 4.0)
        centres.append(coarse.grid.points_mm(coarse.data > 0.2 * coarse.data.max()).mean(axis=0))
    starts = [np.eye(4)]
    for degrees in _NODS_DEGREES:
        turn = translation(centres[1])
        turn[:3, :3] = Rotation.from_euler("x", degrees, degrees=True).as_matrix()
        starts.append(turn @ translation(-centres[0]))
    return starts


def _sharpness(t1w: Volume, points_mm: Array, pdw: Volume, t1w_to_pdw: Array) -> float:
    at = transform_points(t1w_to_pdw, points_mm)
    seen = pdw.grid.contains(at)
    if seen.mean() < 0.1:
        return 0.0
    values, shifts = (
        sample_points(t1w, points_mm[seen]),
        _DISPLACEMENT_MM * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)]),
    )
    here, *displaced = (
        mutual_information(values, sample_points(pdw, at[seen] + shift))[0] for shift in shifts
    )
    return here / max(float(np.mean(displaced)), 1e-6)
