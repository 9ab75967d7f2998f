"""Our image routines beside their twins in scikit-image, in processor time on one thread.

A routine of ours earns its place by being faster, or by giving a result that its twin does not.
The times leave out importing the twin, which every process of a run would pay as well.
"""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import nibabel as nib
import numba
import numpy as np
from skimage import filters, graph, measure, morphology, restoration, segmentation, transform, util  # type: ignore[attr-defined]
from threadpoolctl import threadpool_limits

from benchmarks.running import DATA, Row
from bidsapp.compute.arrays import Array, Mask, as_float32
from bidsapp.methods.axons._measures.pinwheel import _inside
from bidsapp.methods.axons._tracing import filters as tile_filters
from bidsapp.methods.axons._tracing.collector import _block_sums
from bidsapp.methods.axons._tracing.levels import _blocks
from bidsapp.methods.axons._tracing.thinning import thin
from bidsapp.methods.tissue._preparation.denoise import denoise
from bidsapp.phantoms.mosaic import PIXEL_UM, simulate_section
from bidsapp.surface.isosurface import isosurface
from bidsapp.volume import morphology as masks
from bidsapp.volume.distance import nearest_label
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Grid, Volume, bounding_box
from bidsapp.volume.growing import grow_regions
from bidsapp.volume.histogram import isodata
from bidsapp.volume.resample import Sampler
from bidsapp.volume.rescale import coarsen, rescale

_VOXEL_MM, _MARGIN_VOXELS = 1.5, 8
# A tile of a mosaic with its halo
_TILE = 832
# Between grey and white matter
_LEVEL = 0.75
_UNIT = np.ones(3)
# Each side runs this often, unless it has used up the seconds.
_REPEATS, _ENOUGH_SECONDS = 7, 0.5
# Two runs of the same code differ by up to this factor.
_SCATTER = 1.2


class _Pair(NamedTuple):
    """`twin` names what `theirs` calls."""

    task: str
    ours: Callable[[], Any]
    twin: str
    theirs: Callable[[], Any]


def beside_scikit_image(_: Path) -> list[Row]:
    threads = numba.get_num_threads()
    numba.set_num_threads(1)
    try:
        with threadpool_limits(1):
            image = _brain()
            pairs = *_on_masks(image > _LEVEL), *_on_volumes(image), *_on_tiles()
            return [_compared(pair) for pair in pairs]
    finally:
        numba.set_num_threads(threads)


def _compared(pair: _Pair) -> Row:
    # The first call of a kernel loads it.
    pair.ours()
    (ours_ms, ours), (theirs_ms, theirs) = _fastest_ms(pair.ours), _fastest_ms(pair.theirs)
    is_same = np.array_equal(ours, theirs)
    return Row(
        f"{pair.task}, ms",
        f"{ours_ms:.2f}",
        f"≤ {_SCATTER} times the peer" if is_same else "",
        ours_ms <= _SCATTER * theirs_ms if is_same else None,
        f"{theirs_ms:.2f} (`{pair.twin}`, {'same' if is_same else 'other'} result)",
    )


def _fastest_ms(job: Callable[[], Any]) -> tuple[float, Any]:
    seconds: list[float] = []
    while len(seconds) < _REPEATS and sum(seconds) < _ENOUGH_SECONDS:
        start = time.process_time()
        result = job()
        seconds.append(time.process_time() - start)
    return 1000 * min(seconds), result


def _brain() -> Array:
    """A stripped T1w in its box, from 0 to about 1."""
    (path,) = (DATA / "heads/sub-stripped/anat").glob("*_T1w.nii*")
    scan = nib.Nifti1Image.from_filename(path)
    image = scan.get_fdata(dtype=np.float32)
    image = coarsen(Volume(image, Grid(image.shape, scan.affine)), _VOXEL_MM).data
    image = image[bounding_box(image > 0, _MARGIN_VOXELS)]
    return as_float32(image / np.quantile(image, 0.99))


def _on_masks(mask: Mask) -> Iterator[_Pair]:
    yield _Pair(
        "Dilation by one voxel",
        lambda: masks.grow_one_voxel(mask),
        "dilation",
        lambda: morphology.dilation(mask),
    )
    yield _Pair(
        "Dilation by 2 voxels",
        lambda: masks.dilate(mask, 2, _UNIT),
        "dilation",
        lambda: morphology.dilation(mask, morphology.ball(2), mode="ignore"),
    )
    yield _Pair(
        "Dilation by 8 voxels",
        lambda: masks.dilate(mask, 8, _UNIT),
        "isotropic_dilation",
        lambda: morphology.isotropic_dilation(mask, 8),
    )
    yield _Pair(
        "Opening by 3 voxels",
        lambda: masks.opening(mask, 3, _UNIT),
        "isotropic_opening",
        lambda: morphology.isotropic_opening(mask, 3),
    )
    yield _Pair(
        "Connected parts, which both number with SciPy",
        lambda: masks.components(mask)[1][1:],
        "label",
        lambda: np.bincount(measure.label(mask, connectivity=1)[mask])[1:],
    )

    def large_parts() -> Any:
        numbers, sizes = masks.components(mask)
        return (sizes > 50)[numbers]

    yield _Pair(
        "Small parts removed",
        large_parts,
        "remove_small_objects",
        lambda: morphology.remove_small_objects(mask, max_size=50),
    )
    seeds = masks.erode(mask, 3, _UNIT)
    levels = mask.astype(np.uint8) + seeds
    yield _Pair(
        "Parts that hold a seed",
        lambda: masks.connected_to(mask, seeds),
        "apply_hysteresis_threshold",
        lambda: filters.apply_hysteresis_threshold(levels, 0, 1),
    )
    yield _Pair(
        "Holes filled",
        lambda: masks.fill_holes(mask),
        "flood",
        lambda: ~segmentation.flood(np.pad(mask, 1), (0, 0, 0), connectivity=1)[1:-1, 1:-1, 1:-1],
    )
    labels = masks.components(seeds)[0].astype(np.int16)
    yield _Pair(
        "Nearest label",
        lambda: nearest_label(labels, _UNIT),
        "expand_labels",
        lambda: segmentation.expand_labels(labels, np.inf),
    )
    costs = np.where(mask, 1.0, -1.0)
    yield _Pair(
        "Growth along shortest paths",
        lambda: grow_regions(seeds, mask, _UNIT, costs, max_cost=9.5) > 0,
        "MCP_Geometric",
        lambda: (
            graph.MCP_Geometric(costs, fully_connected=False).find_costs(np.argwhere(seeds))[0]
            <= 9.5
        ),
    )


def _on_volumes(image: Array) -> Iterator[_Pair]:
    volume = Volume(image, Grid(image.shape, np.eye(4)))
    yield _Pair(
        "Gaussian",
        lambda: gaussian(image, 2.0),
        "gaussian",
        lambda: filters.gaussian(image, 2.0, truncate=3),
    )
    part = image[28:76, 40:88, :48].copy()
    yield _Pair(
        "Non-local means",
        lambda: denoise(part),
        "denoise_nl_means",
        lambda: restoration.denoise_nl_means(part, 3, 3, h=0.05, sigma=0.06),
    )
    yield _Pair(
        "Isodata threshold",
        lambda: isodata(image, 2).mean(),
        "threshold_isodata",
        lambda: filters.threshold_isodata(image, 512),
    )
    coarse, fine = (tuple(int(factor * size) for size in image.shape) for factor in (0.6, 1.25))
    yield _Pair(
        "Averaging into larger voxels",
        lambda: rescale(image, coarse),
        "resize_local_mean",
        lambda: transform.resize_local_mean(image, coarse),
    )
    yield _Pair(
        "Interpolation into smaller voxels",
        lambda: rescale(image, fine),
        "resize",
        lambda: transform.resize(image, fine, order=1, mode="edge"),
    )
    shear = np.eye(4) + 0.05 * np.eye(4, k=1)
    positions = np.tensordot(shear[:3], [*np.indices(image.shape), np.ones(image.shape)], 1)
    yield _Pair(
        "Resampling through an affine",
        lambda: Sampler(volume.grid, shear).linear(volume, None),
        "warp",
        lambda: transform.warp(image, positions, order=1, mode="edge"),
    )
    yield _Pair(
        "Isosurface",
        lambda: isosurface(volume, _LEVEL).vertices,
        "marching_cubes",
        lambda: measure.marching_cubes(image, _LEVEL)[0],
    )
    mesh = isosurface(volume, _LEVEL)
    yield _Pair(
        "Area of a mesh",
        mesh.area,
        "mesh_surface_area",
        lambda: measure.mesh_surface_area(mesh.vertices, mesh.faces),
    )


def _on_tiles() -> Iterator[_Pair]:
    tile = -simulate_section(_TILE).image.astype(np.float32)
    square = morphology.footprint_rectangle((13, 13), decomposition="separable")
    yield _Pair(
        "Tile: top-hat",
        lambda: tile_filters.top_hat(tile, 6)[0],
        "white_tophat",
        lambda: morphology.white_tophat(tile, square),
    )
    yield _Pair(
        "Tile: Gaussian",
        lambda: tile_filters.smooth(tile, PIXEL_UM, PIXEL_UM),
        "gaussian",
        lambda: filters.gaussian(tile, 1.0, truncate=3),
    )
    mask = tile_filters.top_hat(tile_filters.smooth(tile, PIXEL_UM), 6)[0] > 10
    yield _Pair(
        "Tile: closing",
        lambda: tile_filters.grey_erosion(tile_filters.grey_dilation(mask, 1), 1),
        "closing",
        lambda: morphology.closing(mask, np.ones((3, 3), bool)),
    )
    yield _Pair(
        "Tile: thinning",
        lambda: thin(mask[None])[:, 1:],
        "skeletonize",
        lambda: np.argwhere(morphology.skeletonize(mask)),
    )
    stack = np.stack([np.roll(mask[:416, :416], plane // 3, 0) for plane in range(12)])
    yield _Pair(
        "Stack: thinning",
        lambda: thin(stack),
        "skeletonize",
        lambda: np.argwhere(morphology.skeletonize(stack)),
    )
    yield _Pair(
        "Tile: sums over blocks",
        lambda: _block_sums(tile, 8),
        "block_reduce",
        lambda: measure.block_reduce(tile, 8),
    )
    yield _Pair(
        "Tile: cut into blocks",
        lambda: _blocks(mask, 32),
        "view_as_blocks",
        lambda: util.view_as_blocks(mask, (32, 32)).reshape(-1, 32**2),
    )
    outline = 100 * np.exp(2j * np.pi * np.arange(24) / 24)
    corners = np.column_stack([outline.real, outline.imag])
    points = np.random.default_rng(0).uniform(-1000, 1000, (200_000, 2))
    yield _Pair(
        "Points within a barrel",
        lambda: _inside(outline, points.view(complex)[:, 0]),
        "points_in_poly",
        lambda: np.flatnonzero(measure.points_in_poly(points, corners)),
    )
