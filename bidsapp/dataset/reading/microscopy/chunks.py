"""Where the chunks of a sample lie in one grid of planes, rows and columns."""

from dataclasses import dataclass

import numpy as np

from bidsapp.checks.micrographs import CHUNKS_SCALED, GAPS_IN_DEPTH, HIDDEN_CHUNKS, UNUSED_MATRIX
from bidsapp.compute.arrays import Array
from bidsapp.dataset.reading.microscopy.micrograph import Micrograph
from bidsapp.dataset.reading.microscopy.microscopy_keys import PIXEL_UM, PLANE_STEP_UM, Sidecar
from bidsapp.dataset.reading.microscopy.stored_image import size_problem
from bidsapp.methods import Finding

_KEY = "ChunkTransformationMatrix"
# About a degree, which changes no length that matters.
_SLIGHT_TILT = 0.02
# Neighbouring fields overlap by a tenth or so. Above this share, one chunk lies over another.
_STACKED_SHARE = 0.5
# A mosaic this large and this empty comes from a shift in the wrong unit.
_LARGE_PIXELS = 1e8
_LEAST_FILLED_SHARE = 1e-4
_CORNERS = np.array([(0, 0), (0, 1), (1, 0), (1, 1)])


@dataclass(frozen=True, eq=False)
class ChunkPlace:
    """Where one chunk lies in the mosaic's grid.

    `to_chunk` (2, 3) takes the grid's row and column to the chunk's, and `box` is what it covers.
    `planes` has the chunk's own plane for each of the grid's, or -1.
    """

    to_chunk: Array
    box: Array
    planes: Array


@dataclass(frozen=True, eq=False)
class MosaicGrid:
    """The voxels of a whole mosaic, and the places of its chunks.

    `size_um` is a pixel's width and height, and `origin_um` the corner's x, y and z.

    `offset_um` takes the sidecars' frame to that of the results. It is the image header's shift,
    unless matrices place the chunks.
    """

    shape: tuple[int, int, int]
    size_um: Array
    plane_step_um: float | None
    origin_um: Array
    offset_um: Array
    places: list[ChunkPlace]
    findings: list[Finding]


def lay_out(sidecars: list[Sidecar], images: list[Micrograph], size_um: Array) -> MosaicGrid:
    """Place the chunks in one grid.

    `size_um` is the chunks' PixelSize: width, height and the step between planes, or 0.
    """
    findings: list[Finding] = []
    matrices = _matrices(sidecars, images, size_um, findings)
    # From a chunk's column and row to the sample's x and y.
    linears = [matrix[:2, :2] * size_um[:2] for matrix in matrices]
    finest_um = np.min([_edges_um(linear) for linear in linears], axis=0)
    pixel_um = np.where(
        np.abs(finest_um / size_um[:2] - 1) < CHUNKS_SCALED.high, size_um[:2], finest_um
    )
    corners_um = np.array(
        [
            _CORNERS * image.shape[:0:-1] @ linear.T + matrix[:2, 3]
            for image, linear, matrix in zip(images, linears, matrices, strict=True)
        ]
    )
    origin_um = corners_um.min(axis=(0, 1))
    corners = ((corners_um - origin_um) / pixel_um)[..., ::-1]
    boxes = np.floor(np.stack([corners.min(axis=1), corners.max(axis=1)], axis=1) + 0.5)
    rows, columns = boxes[:, 1].max(axis=0)
    stacked = _stacked_pairs(boxes, _STACKED_SHARE)
    step_um, starts_um, steps_um = _depths(sidecars, images, matrices, size_um[2], stacked)
    counts = np.array([image.shape[0] for image in images])
    ends_um = np.array([starts_um, starts_um + counts * steps_um])
    planes = np.floor(np.ptp(ends_um) / (step_um or 1) + 0.5)
    _check_extent(sidecars, boxes, (planes, rows, columns), pixel_um)

    middles_um = ends_um.min() + (np.arange(int(planes)) + 0.5) * (step_um or 1)
    places = []
    for n, linear in enumerate(linears):
        inverse = (np.linalg.inv(linear) * pixel_um)[::-1, ::-1]
        in_chunk = np.floor((middles_um - starts_um[n]) / steps_um[n] - 1e-6).astype(int)
        places.append(
            ChunkPlace(
                to_chunk=np.column_stack([inverse, inverse @ (0.5 - corners[n, 0]) - 0.5]),
                box=boxes[n].astype(int),
                planes=np.where((in_chunk >= 0) & (in_chunk < counts[n]), in_chunk, -1),
            )
        )
    return MosaicGrid(
        shape=(int(planes), int(rows), int(columns)),
        size_um=pixel_um,
        plane_step_um=step_um or None,
        origin_um=np.append(origin_um, ends_um.min()),
        offset_um=np.zeros(3) if _is_placed(sidecars[0]) else images[0].offset_pixels * size_um,
        places=places,
        findings=findings + _judge_overlaps(images, places, stacked),
    )


def _is_placed(sidecar: Sidecar) -> bool:
    return _KEY in sidecar.keys and "chunk" in sidecar.scan.name.entities


def _matrices(
    sidecars: list[Sidecar], images: list[Micrograph], size_um: Array, findings: list[Finding]
) -> list[Array]:
    first = sidecars[0]
    if len(sidecars) == 1 and _KEY not in first.keys:
        return [np.eye(4)]
    matrices = [sidecar.placement(size_um) for sidecar in sidecars]
    scales = np.array([np.linalg.norm(matrix[:3, :3], axis=0) for matrix in matrices])
    scales[[image.shape[0] == 1 for image in images], 2] = 1
    farthest = scales[np.abs(scales - 1).max(axis=1).argmax()]
    is_scaled = np.abs(farthest - 1).max() > CHUNKS_SCALED.high
    scaling = f"{_KEY} scales x, y and z by {farthest.round(3).tolist()}"
    if "chunk" not in first.scan.name.entities:
        if is_scaled:
            findings.append(UNUSED_MATRIX.finding(scaling=scaling))
        return [np.eye(4)]
    for sidecar, image, matrix, scale in zip(sidecars, images, matrices, scales, strict=True):
        _check_matrix(sidecar, image, matrix, scale * size_um)
    if is_scaled:
        # BIDS leaves open whether the matrix acts on pixels or on lengths.
        is_open = not np.allclose(size_um[size_um > 0], first.unit_um)

        advice = " If the matrix is meant to act on pixel numbers, they are wrong." * is_open
        findings.append(CHUNKS_SCALED.finding(scaling=scaling, advice=advice, is_warning=is_open))
    return matrices


def _check_matrix(sidecar: Sidecar, image: Micrograph, matrix: Array, sizes_um: Array) -> None:
    is_stack = image.shape[0] > 1
    is_step_sound = not is_stack or not sizes_um[2] or _within(sizes_um[2:], PLANE_STEP_UM)
    if not _within(sizes_um[:2], PIXEL_UM) or not is_step_sound or (is_stack and not matrix[2, 2]):
        raise sidecar.fault(
            f"{_KEY} turns PixelSize into {sizes_um.round(4).tolist()} µm, which cannot be. "
            "Check its scale"
        )
    ways = matrix[:3, :3] / np.maximum(np.linalg.norm(matrix[:3, :3], axis=0), 1e-30)
    if max(*np.abs(ways[2, :2]), *np.abs(ways[:2, 2]) * is_stack) > _SLIGHT_TILT:
        raise sidecar.fault(
            f"{_KEY} tilts or shears the chunk out of the image plane. Resample the chunk first"
        )
    if abs(np.linalg.det(ways[:2, :2])) < 0.8:
        raise sidecar.fault(f"{_KEY} shears. Let it only shift, turn, mirror and scale")


def _within(values: Array, limits: tuple[float, float]) -> bool:
    return bool(limits[0] <= values.min() and values.max() <= limits[1])


def _edges_um(linear: Array) -> Array:
    """A pixel's edges, first the one that lies more nearly along x."""
    lengths = np.linalg.norm(linear, axis=0)
    return np.asarray(lengths if abs(linear[0, 0]) >= abs(linear[1, 0]) else lengths[::-1])


def _stacked_pairs(boxes: Array, share: float) -> list[tuple[int, int]]:
    """Pairs of chunks in which the earlier covers this share of the later, seen from above."""
    pairs = []
    for later, (low, high) in enumerate(boxes):
        shared = np.minimum(boxes[:later, 1], high) - np.maximum(boxes[:later, 0], low)
        is_over = shared.clip(0).prod(axis=1) > share * (high - low).prod()
        pairs += [(int(earlier), later) for earlier in np.flatnonzero(is_over)]
    return pairs


def _depths(
    sidecars: list[Sidecar],
    images: list[Micrograph],
    matrices: list[Array],
    step_um: float,
    stacked: list[tuple[int, int]],
) -> tuple[float, Array, Array]:
    """The grid's step or 0, and each chunk's z and signed step. Without a step, they are planes."""
    starts_um, scales = (np.array([matrix[2, n] for matrix in matrices]) for n in (3, 2))
    gaps_um = [abs(starts_um[chunk] - starts_um[other]) for chunk, other in stacked]
    gaps_um = [gap for gap in gaps_um if gap >= PLANE_STEP_UM[0]]
    is_stack, ones = np.array([image.shape[0] > 1 for image in images]), np.ones(len(images))
    if not is_stack.any():
        if not gaps_um:
            # Single planes side by side differ in z only by their focus.
            return 0.0, 0 * ones, ones
        return min(gaps_um), starts_um, min(gaps_um) * ones
    if step_um:
        finest_um = step_um * float(np.abs(scales[is_stack]).min())
        return finest_um, starts_um, np.where(is_stack, step_um * scales, finest_um)
    if gaps_um:
        raise sidecars[0].fault(
            "the chunks lie above one another, so PixelSize needs the step between their planes "
            "as its third value"
        )
    return 0.0, 0 * ones, ones


def _check_extent(
    sidecars: list[Sidecar], boxes: Array, shape: tuple[float, float, float], pixel_um: Array
) -> None:
    pixels, filled = shape[1] * shape[2], np.diff(boxes, axis=1).prod(axis=2).sum()
    problem = size_problem(*shape)
    if not problem and pixels > max(_LARGE_PIXELS, filled / _LEAST_FILLED_SHARE):
        width_um, height_um = shape[:0:-1] * pixel_um
        problem = f"an area of {width_um:.0f} x {height_um:.0f} µm that is nearly empty"
    if problem:
        farthest = np.abs(boxes[:, 0] - np.median(boxes[:, 0], axis=0)).sum(axis=1).argmax()
        raise sidecars[farthest].fault(
            f"the chunks lie too far apart, and span {problem}. Check the shifts in {_KEY}, "
            "which are in PixelSizeUnits"
        )


def _judge_overlaps(
    images: list[Micrograph], places: list[ChunkPlace], stacked: list[tuple[int, int]]
) -> list[Finding]:
    findings, filled = [], [place.planes >= 0 for place in places]
    seen = [planes.copy() for planes in filled]
    for earlier, later in stacked:
        seen[earlier] |= filled[later]
        seen[later] |= filled[earlier]
    covered = _stacked_pairs(np.array([place.box for place in places]), HIDDEN_CHUNKS.high)
    if hidden := [pair for pair in covered if not (filled[pair[1]] & ~filled[pair[0]]).any()]:
        above, below = (images[n].shown for n in hidden[0])
        findings.append(HIDDEN_CHUNKS.finding(below=below, above=above, key=_KEY))
    if any(planes.any() and np.ptp(np.flatnonzero(planes)) >= planes.sum() for planes in seen):
        findings.append(GAPS_IN_DEPTH.finding(key=_KEY))
    return findings
