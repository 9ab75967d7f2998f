"""Find cell bodies: round things with a clear edge, which are wider than any axon."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from bidsapp.compute.arrays import Array, Mask
from bidsapp.compute.threads import parallel_map
from bidsapp.methods.axons._tracing.filters import top_hat

# The radius of the least body.
_LEAST_UM = 3.5
# The radius of the largest.
_LARGEST_UM = 20.0
# A body stands out by this share of the brightest axons' height.
_CONTRAST = 0.15
# It also stands out by this many deviations of the background's own unevenness.
_DEVIATIONS = 8.0
# Across its edge, a body falls by this share of its height. Uneven light does not.
_STEEP = 0.5
# The edge reaches so many cells to either side.
_EDGE_CELLS = 2
# The area of a body, or of two that overlap, is at most this many times that of its widest circle.
_ROUNDNESS = 3.0
# Two bodies touch in a neck that is narrower than this share of the smaller one.
_NECK = 0.85
# Around a body, this takes in the corners that the opening cut off, and its blurred edge.
_MARGIN_UM = 2.5
# The optics draw a body out in depth, to this many times its radius.
_DEPTH = 2.0
# No more than this share of the ring around a body is axon.
_CROWDED = 0.3
# The width of that ring.
_AROUND_CELLS = 2
_BAND = 1024
_ALONG = np.linspace(0, 1, 20)[:, None, None]


@dataclass(frozen=True, eq=False)
class CellBody:
    """One cell body.

    `centre_um` is x, y and z. `cells` (N, 2) are the rows and columns that it hides.
    """

    centre_um: tuple[float, float, float]
    diameter_um: float
    cells: Array


def find_cell_bodies(
    wide: Array, depths_um: Array | None, cell_um: float, noise: float
) -> list[CellBody]:
    """Find the round things that stand out from the background.

    `wide` is the image without its axons, in cells of `cell_um` and in units of the brightest
    axons' height, as is `noise`. In a stack, `depths_um` says where each cell is brightest.
    """
    reach = round(_LARGEST_UM / cell_um)

    def in_band(top: int) -> list[CellBody]:
        first, bodies = max(top - 4 * reach, 0), []
        band = wide[first : top + _BAND + 4 * reach].astype(np.float32)
        # Without a margin, a background that rises towards the edge would stand out there.
        contrast = top_hat(np.pad(band, reach, constant_values=np.nan), reach)[0]
        contrast = contrast[reach:-reach, reach:-reach]
        low, middle = np.quantile(contrast[::3, ::3], (0.16, 0.5))
        least = middle + max(_CONTRAST, _DEVIATIONS * max(middle - low, noise))
        labels = ndimage.label(contrast > (middle + least) / 2)[0]
        for number, box in enumerate(ndimage.find_objects(labels), 1):
            if (
                min(extent.stop - extent.start for extent in box) * cell_um
                < 2 * _LEAST_UM - cell_um
            ):
                continue
            patch = np.where(labels[box] == number, contrast[box], 0)
            for cells in _bodies_in(patch - middle, cell_um) if patch.max() > least else ():
                cells += (box[0].start, box[1].start)
                if 0 <= cells[:, 0].mean() + first - top < _BAND and _has_edge(
                    band, cells, contrast
                ):
                    bodies.append(_described(np.add(cells, (first, 0)), depths_um, cell_um))
        return bodies

    return [body for some in parallel_map(in_band, range(0, len(wide), _BAND)) for body in some]


def is_crowded(body: CellBody, bits: Array, cell: int) -> bool:
    """Tell whether axons fill the body's surroundings, so that it is rather a knot of them.

    `bits` are their packed mask, with `cell` pixels to the edge of a cell.
    """
    ring = _around(body.cells, 0, _AROUND_CELLS)
    rows, columns = (ring * cell).clip(0, (len(bits) - 1, 8 * bits.shape[1] - 1)).T
    return bool(np.mean(bits[rows, columns >> 3] >> (7 - columns % 8) & 1) > _CROWDED)


def on_bodies(bodies: list[CellBody], points_um: Array, cell_um: float, is_deep: bool) -> Mask:
    """Mark the points (N, 3) of x, y and z that a body hides."""
    if not bodies:
        return np.zeros(len(points_um), bool)
    hidden = np.concatenate([body.cells for body in bodies]) @ (2**32, 1)
    owners = np.repeat(np.arange(len(bodies)), [len(body.cells) for body in bodies])
    hidden, firsts = np.unique(hidden, return_index=True)
    columns, rows = (np.floor(points_um[:, n] / cell_um).astype(np.int32) for n in (0, 1))
    keys = (rows.astype(np.int64) << 32) + columns
    places = np.minimum(np.searchsorted(hidden, keys), len(hidden) - 1)
    is_hidden = hidden[places] == keys
    if is_deep:
        sizes_um = np.array([(body.centre_um[2], _DEPTH * body.diameter_um / 2) for body in bodies])
        depths_um, reaches_um = sizes_um[owners[firsts[places[is_hidden]]]].T
        is_hidden[is_hidden] = np.abs(points_um[is_hidden, 2] - depths_um) < reaches_um
    return np.asarray(is_hidden)


def _bodies_in(contrast: Array, cell_um: float) -> Iterator[Array]:
    """Split a patch that stands out at its necks, and give the cells of each round part."""
    values = np.sort(contrast[contrast > 0])
    peak = values[3 * len(values) // 4]
    inside = contrast > peak / 2
    if inside.sum() * cell_um**2 < np.pi * (_LEAST_UM - cell_um) ** 2:
        return
    inside = ndimage.binary_fill_holes(inside)
    radii = ndimage.distance_transform_edt(np.pad(inside, 1))[1:-1, 1:-1]
    peaks = np.argwhere(
        (radii == ndimage.maximum_filter(radii, 3)) & (radii * cell_um >= _LEAST_UM)
    )
    # `peak_local_max` and `watershed` of scikit-image are as fast, but do not ask for a neck. They
    # gave other bodies in a real image of the thalamus, and other traces in a dense simulation.
    centres: list[Array] = []
    peaks = peaks[np.argsort(-radii[tuple(peaks.T)], kind="stable")]
    while len(peaks):
        centres.append(peaks[0])
        ways = (peaks + _ALONG * (peaks[0] - peaks)).round().astype(int)
        necks = radii[ways[..., 0], ways[..., 1]].min(axis=0)
        # The cells alone make a straight band waver by nearly one.
        peak_radii = radii[tuple(peaks.T)]
        peaks = peaks[necks <= np.minimum(_NECK * peak_radii, peak_radii - 1)]
    cells = np.argwhere(inside)
    beyond = [np.linalg.norm(cells - centre, axis=1) - radii[tuple(centre)] for centre in centres]
    for number, centre in enumerate(centres):
        peak_radii = cells[np.argmin(beyond, axis=0) == number]
        if len(peak_radii) <= _ROUNDNESS * np.pi * radii[tuple(centre)] ** 2:
            yield peak_radii


def _has_edge(image: Array, cells: Array, contrast: Array) -> bool:
    outside = _around(cells, _EDGE_CELLS - 1, _EDGE_CELLS + 1)
    values = image[tuple(outside.clip(0, np.array(image.shape) - 1).T)]
    values, within = values[np.isfinite(values)], tuple(cells.T)
    is_rim = KDTree(outside).query(cells)[0] <= 2 * _EDGE_CELLS
    fall = np.nanmedian(image[within][is_rim]) - np.median(values) if values.size else 0
    return bool(fall > _STEEP * np.median(contrast[within]))


def _around(cells: Array, beyond: float, within: float) -> Array:
    """The cells whose distance from these lies in a range."""
    corner = cells.min(axis=0) - int(within)
    is_other = np.ones(cells.max(axis=0) - corner + int(within) + 1, bool)
    is_other[tuple((cells - corner).T)] = False
    distances = ndimage.distance_transform_edt(is_other)
    return np.asarray(np.argwhere((distances > beyond) & (distances <= within)) + corner)


def _described(cells: Array, depths_um: Array | None, cell_um: float) -> CellBody:
    y_um, x_um = (cells.mean(axis=0) + 0.5) * cell_um
    z_um = 0 if depths_um is None else np.median(depths_um[tuple(cells.T)])
    return CellBody(
        (float(x_um), float(y_um), float(z_um)),
        2 * cell_um * float(np.sqrt(len(cells) / np.pi)),
        _around(cells, -1, _MARGIN_UM / cell_um + 0.5),
    )
