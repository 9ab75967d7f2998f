"""From a micrograph to its traces, band by band."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bidsapp.compute.arrays import Array, Mask
from bidsapp.compute.threads import parallel_map
from bidsapp.methods._progress import Progress, silent
from bidsapp.methods.axons._annotations.search import Unannotated, describe, find_annotations
from bidsapp.methods.axons._judging import (
    against_fused,
    fragment_share,
    judge,
    uncertainties,
    whole_tree_share,
)
from bidsapp.methods.axons._measures.arbor import measure_arbor
from bidsapp.methods.axons._measures.length import (
    MeasuredTraces,
    measure_thresholded,
    measure_tubes,
)
from bidsapp.methods.axons._result import AxonResult, Traces
from bidsapp.methods.axons._settings import AxonSettings
from bidsapp.methods.axons._tracing.cell_bodies import (
    CellBody,
    find_cell_bodies,
    is_crowded,
    on_bodies,
)
from bidsapp.methods.axons._tracing.collector import BLOCK, Collector
from bidsapp.methods.axons._tracing.levels import MosaicLevels, measure_levels
from bidsapp.methods.axons._tracing.thinning import mask_near, mask_of_circles
from bidsapp.methods.axons._tracing.tiles import Tiling

_CROP = 320
# An end this near a cell body, or what was not analysed, may go on there.
_EDGE_UM = 1.5
_AROUND = _EDGE_UM * np.array([(1, 1, 0), (1, -1, 0), (-1, 1, 0), (-1, -1, 0)])


def trace_axons(
    image: Any,
    pixel_um: tuple[float, float],
    *,
    plane_step_um: float | None = None,
    expects_dark: bool | None = False,
    is_sectioned: bool = False,
    settings: AxonSettings | None = None,
    progress: Progress | None = None,
) -> AxonResult:
    """Trace the axons of one channel.

    Parameters
    ----------
    image : (rows, columns) or (planes, rows, columns) array
        Masked values and NaN are left out. A stack may be anything with a `shape` that gives
        arrays as ``image[:, top:bottom]``, such as a mosaic that is read on demand, so that it
        need not fit into memory.
    pixel_um : tuple of float
        Height, then width.
    plane_step_um : float, optional
        With it, a stack is also traced in depth.
    expects_dark : bool or None
        Whether the microscope usually shows axons dark. With None, the image alone decides.
    is_sectioned : bool
        Whether the microscope takes optical sections, as a confocal one does.
    settings : AxonSettings, optional
    progress : callable, optional
        Takes the name of the next step, and the share of the work that is done.

    Returns
    -------
    AxonResult
        Positions and lengths are in micrometres, from the image's top left corner.
    """
    settings = settings or AxonSettings()
    progress = progress or silent
    image = image[None] if len(image.shape) == 2 else image
    if len(image.shape) != 3 or not min(pixel_um) > 0:
        raise ValueError(
            f"image must have 2 or 3 axes and pixel_um be positive, got {image.shape}, {pixel_um}."
        )
    progress("measuring the background", 0.0)
    annotations = find_annotations(image, pixel_um) if settings.annotations == "exclude" else []
    tiling = Tiling(Unannotated(image, annotations), pixel_um, halo_um=2 * settings.widest_um)
    step_um = plane_step_um if image.shape[0] > 1 else None
    levels = measure_levels(tiling, settings, expects_dark, is_sectioned, step_um)
    progress("finding centre lines", 0.1)
    # Optical sections part the branches that merge in the fused image.
    is_projected = bool(step_um and is_sectioned)
    collector = Collector(tiling, levels, settings, step_um, is_projected)
    for band in tiling.bands():
        collector.skeletons += parallel_map(collector.process, band)

    progress("measuring", 0.85)
    size_um, bodies = tiling.pixel_um, None
    if settings.method == "tubes" and settings.cell_bodies == "exclude":
        bodies = _cell_bodies(collector, tiling, levels, is_projected)
    fused = _measure(collector, np.array([0, size_um, size_um]), bodies or [], settings)
    flat, deep, checks = fused, None, dict[str, float]()
    if step_um:
        deep = _measure(collector, np.array([step_um, size_um, size_um]), bodies or [], settings)
        flat = deep.from_above() if is_projected else fused
        checks |= against_fused(deep, flat, fused)
    traces, fullest = flat.traces, (deep or flat).traces
    if flat.range_um:
        checks |= uncertainties(flat, None if is_projected else deep)
    is_cut = _cut_ends(fullest, collector, tiling, bodies or [], bool(deep))
    if (crossings := (deep or flat).crossings) is not None:
        checks["crossings"] = crossings
    checks["fragment_share"] = fragment_share(deep or flat, is_cut)
    is_leaving = _cut_ends(fullest, collector, tiling, [], is_deep=False)
    checks["whole_tree_share"] = whole_tree_share(deep or flat, is_leaving)

    if flat.radii_um is None:
        mask_bits = mask_near(collector.bits, flat.voxels, tiling.pixels(settings.widest_um / 2))
    else:
        mask_bits = mask_of_circles(tiling.shape, flat.voxels, flat.radii_um / size_um)
    covered_um2 = collector.covered * np.float32(size_um**2)
    area_um2 = float(collector.covered.sum()) * size_um**2
    checks |= {
        "mask_share": float(np.bitwise_count(mask_bits).sum()) * size_um**2 / max(area_um2, 1e-9),
        "contrast_to_noise": levels.scale / levels.noise,
        "largest_pixel_um": max(pixel_um),
        "polarity_rivalry": levels.rivalry,
    }
    is_unexpected = settings.polarity == "auto" and expects_dark == (levels.sign > 0)
    fusion = "maximum" if levels.focus_step is None else "focus"
    polarity = "dark" if levels.sign < 0 else "bright"
    arbor = measure_arbor(fullest.points_um, fullest.steps, fullest.chains, is_cut)
    verdicts = judge(checks, traces, len(arbor.branch_points_um), polarity, is_unexpected)
    return AxonResult(
        traces=traces,
        traces_3d=deep.traces if deep else None,
        area_um2=area_um2,
        pixel_um=size_um,
        shape=tiling.shape,
        mask_bits=mask_bits,
        covered_um2=covered_um2,
        block_um=BLOCK * size_um,
        overview=collector.overview,
        overview_um=collector.reduction * size_um,
        crops=tuple(_crops(tiling, levels, flat.voxels)),
        polarity=polarity,
        checks=checks,
        findings=(*verdicts, *describe(annotations)),
        annotations=tuple(annotations),
        fusion=fusion if image.shape[0] > 1 else None,
        is_projected=is_projected,
        length_range_um=flat.range_um,
        length_3d_range_um=deep.range_um if deep else None,
        cell_bodies=None if bodies is None else tuple(bodies),
        arbor=arbor,
    )


def _cell_bodies(
    collector: Collector, tiling: Tiling, levels: MosaicLevels, is_projected: bool
) -> list[CellBody]:
    """Find the cell bodies that are not just knots of axons."""
    noise = levels.noise * levels.noises[is_projected].factors.max() / levels.body_scale
    bodies = find_cell_bodies(
        collector.wide, collector.depths_um, collector.cell * tiling.pixel_um, noise
    )
    if not bodies:
        return bodies
    voxels, evidence, radii_um, _ = collector.skeleton(is_projected)
    is_clear = evidence > 1
    bits = mask_of_circles(tiling.shape, voxels[is_clear], radii_um[is_clear] / tiling.pixel_um)
    return [body for body in bodies if not is_crowded(body, bits, collector.cell)]


def _measure(
    collector: Collector, spacing_um: Array, bodies: list[CellBody], settings: AxonSettings
) -> MeasuredTraces:
    """Link and measure the centre lines outside the bodies: in depth if planes have a spacing."""
    is_deep = bool(spacing_um[0])
    skeleton = collector.skeleton(is_deep)
    if settings.method == "broser":
        return measure_thresholded(skeleton[0], skeleton[1], spacing_um, settings)
    points_um = skeleton[0][:, ::-1].astype(np.float32)
    points_um[:, :2] += 0.5
    points_um *= spacing_um[::-1]
    is_free = ~on_bodies(bodies, points_um, collector.cell * spacing_um[1], is_deep)
    skeleton = [values[is_free] for values in skeleton]
    del points_um
    return measure_tubes(skeleton, spacing_um, settings)


def _cut_ends(
    traces: Traces, collector: Collector, tiling: Tiling, bodies: list[CellBody], is_deep: bool
) -> Mask:
    """Mark the points that end a trace beside a cell body, or at the edge of what was analysed."""
    is_cut = np.bincount(traces.steps.ravel(), minlength=len(traces.points_um)) == 1
    around_um = (traces.points_um[is_cut] + _AROUND[:, None]).reshape(-1, 3)
    pixels = (around_um[:, 1::-1] // tiling.pixel_um).astype(int)
    blocks = pixels.clip(0, np.array(tiling.shape) - 1) // BLOCK
    whole = np.minimum(np.array(tiling.shape) - blocks * BLOCK, BLOCK).prod(axis=1)
    is_hidden = ((pixels < 0) | (pixels >= tiling.shape)).any(axis=1)
    is_hidden |= collector.covered[tuple(blocks.T)] < whole
    is_hidden |= on_bodies(bodies, around_um, collector.cell * tiling.pixel_um, is_deep)
    is_cut[is_cut] = is_hidden.reshape(len(_AROUND), -1).any(axis=0)
    return np.asarray(is_cut)


def _crops(
    tiling: Tiling, levels: MosaicLevels, voxels: Array
) -> Iterator[tuple[float, float, Array]]:
    """Cut out where the traces are densest, middling and sparse, unless the overview shows all."""
    if max(tiling.shape) <= 2 * _CROP:
        return
    cells, counts = np.unique(voxels[::16, 1:] // _CROP, axis=0, return_counts=True)
    ranked = (
        cells[np.argsort(-counts, kind="stable")]
        if len(cells)
        else np.array([tiling.shape]) // (2 * _CROP)
    )
    for index in sorted({0, len(ranked) // 3, 4 * len(ranked) // 5}):
        top, left = np.maximum(np.minimum(ranked[index] * _CROP, np.array(tiling.shape) - _CROP), 0)
        (tile,) = tiling.band(int(top), _CROP, [int(left)], _CROP)
        fused = levels.prepare(tiling.read(tile), tiling.pixel_um)[1]
        inner = (slice(tiling.halo, -tiling.halo),) * 2
        yield left * tiling.pixel_um, top * tiling.pixel_um, fused[inner]
