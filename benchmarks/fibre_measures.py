"""Measures of fibre directions and pictures against a phantom's truth."""

from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from benchmarks.running import DATA
from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods.fibres import (
    FibrePainter,
    FibreResult,
    FibreSettings,
    Slab,
    model_fibres,
    world_directions,
)
from bidsapp.phantoms.fibres import Bundle, SimulatedSeries
from bidsapp.surface.vectors import unit_rows
from bidsapp.volume.grid import Grid, Volume

_CORE_MM, _WINDOW_MM = 2.0, 1.0


def degrees_between(first: Array, second: Array) -> Array:
    """For axes (N, 3), whose sign means nothing."""
    cosines = np.abs((unit_rows(first) * unit_rows(second)).sum(axis=1))
    return np.asarray(np.degrees(np.arccos(np.minimum(cosines, 1))))


def fit(series: SimulatedSeries, settings: FibreSettings | None = None) -> FibreResult:
    dwi = series.dwi
    return model_fibres(
        dwi.data, dwi.grid.voxel_to_world, series.bvals, series.directions, settings=settings
    )


def read_series(stem: str, folder: Path = DATA / "diffusion") -> SimulatedSeries:
    """A stored series such as ``sub-fused_dir-AP``, whose bundles are not known."""
    path = folder / stem.partition("_")[0] / f"dwi/{stem}_dwi"
    image = nib.Nifti1Image.from_filename(f"{path}.nii.gz")
    dwi = Volume(image.get_fdata(dtype=np.float32), Grid(image.shape[:3], image.affine))
    directions = world_directions(np.loadtxt(f"{path}.bvec"), image.affine)
    return SimulatedSeries(dwi, np.loadtxt(f"{path}.bval"), directions, np.zeros(0))


def resolved_share(series: SimulatedSeries, fibres: FibreResult, bundles: list[Bundle]) -> float:
    """Of the voxels that both bundles mostly fill, those with a peak within 8° of each."""
    crossing = series.shares.min(axis=-1) > 0.75
    peaks, points_mm = fibres.peaks[crossing], series.dwi.grid.points_mm(crossing)
    errors = [
        np.minimum(*(degrees_between(peaks[:, rank], bundle.at(points_mm)[1]) for rank in (0, 1)))
        for bundle in bundles
    ]
    return float((peaks[:, 1].any(axis=1) & (np.max(errors, axis=0) <= 8)).mean())


def false_second_share(series: SimulatedSeries, fibres: FibreResult) -> float:
    """Of the voxels that one bundle mostly fills and no other touches, those with two peaks."""
    alone = (series.shares.max(axis=-1) > 0.75) & ((series.shares > 0).sum(axis=-1) == 1)
    return float(fibres.peaks[alone, 1].any(axis=1).mean())


def central_slab(fibres: FibreResult, settings: FibreSettings | None = None) -> Slab:
    return FibrePainter(fibres.peaks, fibres.voxel_to_world, settings=settings).slab("axial", 0.0)


def texture_error_degrees(slab: Slab, bundle: Bundle, others: list[Bundle]) -> float:
    """The median angle between the picture's structure tensor and a bundle, where it is alone."""
    inside, truth = _core(slab, bundle)
    for other in others:
        inside &= _truth(slab, other)[0] > 2 * _CORE_MM
    by_x, by_y = _slopes(slab)
    xx, yy, xy = (
        ndimage.gaussian_filter(product, _WINDOW_MM / slab.pixel_to_world[0, 2])[inside]
        for product in (by_x * by_x, by_y * by_y, by_x * by_y)
    )
    along = np.arctan2(2 * xy, xx - yy) / 2 + np.pi / 2
    measured = np.column_stack([np.cos(along), np.sin(along), 0 * along])
    return float(np.median(degrees_between(measured, truth[inside])))


def contrast(slab: Slab, bundle: Bundle) -> float:
    """How much more the picture changes across a bundle than along it, as a ratio of RMS slopes."""
    inside, truth = _core(slab, bundle)
    by_x, by_y = (slope[inside] for slope in _slopes(slab))
    x, y = truth[inside, :2].T
    return float(np.linalg.norm(by_y * x - by_x * y) / np.linalg.norm(by_x * x + by_y * y))


def both_arms_share(slab: Slab, bundles: list[Bundle]) -> float:
    """The share of a crossing's middle that has lines of both arms within half a millimetre.

    A pixel is on a line if it has 40 % of the full brightness and that arm's colour.
    """
    (first, first_axes), (second, other) = (_core(slab, bundle) for bundle in bundles)
    width, near = 2 * round(0.5 / slab.pixel_to_world[0, 2]) + 1, []
    for truth in (first_axes, other):
        apart = degrees_between(slab.colours.reshape(-1, 3), np.abs(truth).reshape(-1, 3))
        is_line = (apart.reshape(first.shape) < 12) & (slab.brightness > 0.4)
        near.append(ndimage.maximum_filter(is_line, width))
    crossing = first & second & (np.abs((first_axes * other).sum(axis=-1)) < np.cos(np.radians(30)))
    return float((near[0] & near[1])[crossing].mean())


def _truth(slab: Slab, bundle: Bundle) -> tuple[Array, Array]:
    shape = slab.brightness.shape
    points_mm = Grid((1, *shape), slab.pixel_to_world).points_mm(np.ones((1, *shape), bool))
    apart_mm, directions = bundle.at(points_mm)
    return apart_mm.reshape(shape), directions.reshape(*shape, 3)


def _core(slab: Slab, bundle: Bundle) -> tuple[Mask, Array]:
    apart_mm, directions = _truth(slab, bundle)
    return apart_mm < _CORE_MM, directions


def _slopes(slab: Slab) -> tuple[Array, Array]:
    """Of the finished picture, by world x and y."""
    grey = np.linalg.norm(slab.picture().astype(float), axis=-1)
    by_row, by_column = (
        ndimage.gaussian_filter(grey, 0.8, order=order) for order in ((1, 0), (0, 1))
    )
    return by_column, -by_row
