"""The atlas's regions in a diffusion series, and the tensor's measures in each."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from bidsapp.atlas import aseg
from bidsapp.atlas.template import read_aseg
from bidsapp.checks import Finding
from bidsapp.checks.fibres import REGIONS_UNPLACED, TOO_THIN_FOR_REGIONS
from bidsapp.compute.arrays import Array, as_float32
from bidsapp.methods.fibres._anatomy import TissueMaps
from bidsapp.methods.fibres._result import FibreResult
from bidsapp.registration.affine import refine_affine
from bidsapp.registration.diffeomorphic import WarpLevel, register_diffeomorphic
from bidsapp.volume.grid import Grid, Volume, bounding_box, transform_points, translation
from bidsapp.volume.morphology import dilate
from bidsapp.volume.orientation import from_ras_order
from bidsapp.volume.rescale import coarsen

# Fluid has no fibres, and the plexus is thinner than a voxel.
REGIONS = (
    *aseg.CEREBRAL_WM,
    *aseg.CORTEX,
    *aseg.CEREBELLUM,
    *aseg.NUCLEI,
    aseg.BRAINSTEM,
)
# Heads differ most in how far they nod and turn, about a point so far under the top.
_PIVOT_MM = 55.0
_STARTS_DEGREES = ((0, 0), (-20, 0), (20, 0), (0, -25), (0, 25))
_LEVELS = (WarpLevel(6.0, 15), WarpLevel(3.5, 10))
_MARGIN_MM = 6.0
_ATLAS_MM = 2.0
# A slab of less cannot be placed.
_THINNEST_MM = 70.0
# A region gets no values if less than this share of it is in the field of view.
_LEAST_SEEN = 0.8
# Nor does one with fewer voxels.
_FEWEST_VOXELS = 10


@dataclass(frozen=True, eq=False)
class Regions:
    """The atlas's regions in a series.

    `labels` lie on the maps' grid. `seen` is each region's share within the field of view.
    """

    labels: Array
    seen: dict[int, float]

    def on_grid_of(self, fibres: FibreResult) -> Array:
        """Return the labels in the order in which the series is stored."""
        return from_ras_order(self.labels, Grid(fibres.mask.shape, fibres.voxel_to_world))


def find_regions(maps: TissueMaps) -> tuple[Regions | None, list[Finding]]:
    """Warp the atlas, painted as a T1w, onto FA and MD in that contrast, or say why not."""
    brain_mm = maps.grid.points_mm(maps.mask)
    if np.ptp(brain_mm, axis=0).min() < _THINNEST_MM:
        return None, [TOO_THIN_FOR_REGIONS.finding(is_warning=False)]
    box = bounding_box(maps.mask, int(2 * _MARGIN_MM / maps.grid.spacing_mm.min()))
    fixed = maps.like_a_t1w().cropped(box)
    weight = Volume(
        as_float32(dilate(maps.mask[box], _MARGIN_MM, fixed.grid.spacing_mm)), fixed.grid
    )
    labels = read_aseg()
    labels = labels.cropped(bounding_box(labels.data > 0, int(2 * _MARGIN_MM)))
    brightness = np.interp(
        aseg.typical_brightness(np.arange(max(aseg.NAMES) + 1)), (1, 2, 3), (0.25, 0.7, 1)
    )
    brightness[0] = 0
    painted = coarsen(Volume(as_float32(brightness)[labels.data], labels.grid), _ATLAS_MM)
    atlas_mm = painted.grid.points_mm(painted.data > 0.5)
    # The field of view often ends above the brain's base, but seldom cuts its sides or its top.
    size = np.prod(atlas_mm[:, :2].std(axis=0) / brain_mm[:, :2].std(axis=0)) ** 0.5
    pivot_mm, atlas_pivot_mm = (
        np.r_[points_mm[:, :2].mean(axis=0), np.quantile(points_mm[:, 2], 0.99) - depth_mm]
        for points_mm, depth_mm in ((brain_mm, _PIVOT_MM / size), (atlas_mm, _PIVOT_MM))
    )
    fits = []
    for degrees in _STARTS_DEGREES:
        start = translation(atlas_pivot_mm)
        start[:3, :3] = size * Rotation.from_euler("xz", degrees, degrees=True).as_matrix()
        fits.append(refine_affine(fixed, weight, painted, start @ translation(-pivot_mm), 9.0, 10))
    best = max(fits, key=lambda fit: fit.similarity)
    best = refine_affine(fixed, weight, painted, best.fixed_to_moving, 5.0, 15)
    if REGIONS_UNPLACED.fails(best.similarity):
        return None, [REGIONS_UNPLACED.finding(best.similarity)]
    warp = register_diffeomorphic(fixed, weight, painted, best.fixed_to_moving, _LEVELS)
    sparse = labels.data[::2, ::2, ::2]
    voxels = np.argwhere(sparse)
    to_series = np.linalg.inv(best.fixed_to_moving) @ labels.grid.voxel_to_world
    inside, numbers = (
        maps.grid.contains(transform_points(to_series, 2 * voxels)),
        sparse[sparse > 0],
    )
    seen = {number: float(inside[numbers == number].mean()) for number in REGIONS}
    warped = warp.to_fixed(maps.grid).labels(labels)
    return Regions(warped * (maps.mask & np.isin(warped, REGIONS)), seen), []


def regional_rows(regions: Regions | None, fibres: FibreResult) -> list[list[str | float | None]]:
    """List number, name, voxels, and the medians of FA, MD, AD and RD, which CSF hardly moves."""
    labels = regions.on_grid_of(fibres)[fibres.mask] if regions else np.zeros(0)
    measures = [image[fibres.mask] for image in (fibres.fa, fibres.md, fibres.ad, fibres.rd)]
    rows = []
    for number in sorted(REGIONS):
        chosen = np.flatnonzero(labels == number)
        is_known = regions and regions.seen[number] >= _LEAST_SEEN and len(chosen) >= _FEWEST_VOXELS
        medians = [
            float(f"{np.median(values[chosen]):.4g}") if is_known else None for values in measures
        ]
        rows.append([number, aseg.NAMES[number], len(chosen) if regions else None, *medians])
    return rows
