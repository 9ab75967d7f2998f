"""The input texture: cylinders along short streamlines, as bright as their peak is large.

Positions count fine voxels from the grid's corner, so a voxel's centre lies at its index + 0.5.
"""

import numpy as np
from numba import get_num_threads, prange

from bidsapp.compute.arrays import Array, parallel_kernel, serial_kernel, signed
from bidsapp.compute.threads import parallel_map
from bidsapp.methods.fibres._lic.field import UNIT, follow
from bidsapp.volume.grid import Box

# Three times the thesis's seeds, which fills the gaps that break up a bundle.
_SEED_SHARE = 0.003
# The thesis's choices, in fine voxels.
_LENGTH = 12
_RADIUS = 1.0
_MARGIN = 1
_PER_SIDE = 2
# Twice as far as a seed's glyphs reach, so that every second band can be filled at the same time.
_BAND = 2 * (_PER_SIDE * (_LENGTH + _MARGIN + 2) + _LENGTH)
# The seeds of a band are taken tile by tile, whose part of the field stays in the cache.
_TILE = 64
SHARPEST_TURN = float(np.cos(np.radians(30)))

# Its centre and its axis. Unlike an array, a tuple stays in the processor's registers.
_Cylinder = tuple[float, ...]


def place_glyphs(field: Array, shape: tuple[int, ...], cells_per_voxel: Array) -> Array:
    """Place cylinders (N, 7) that keep clear of each other's glyphs: centre, axis and grey
    value.
    """
    count = int(_SEED_SHARE * np.prod(shape, dtype=float))
    seeds = np.random.default_rng(0).random((count, 3)) * shape
    cells = (seeds * cells_per_voxel).astype(int)
    seeds = seeds[field[cells[:, 0], cells[:, 1], cells[:, 2], 0, 3] > 0]
    tiles = (seeds // (_BAND, _TILE, _TILE)).astype(int)
    order = np.lexsort(tiles.T[::-1])
    bands = np.split(
        seeds[order], np.searchsorted(tiles[order, 0], range(1, shape[0] // _BAND + 1))
    )
    # One bit for each fine voxel.
    taken = np.zeros((*shape[:2], shape[2] // 8 + 1), np.uint8)

    def place(band: Array) -> Array:
        cylinders = np.empty((len(band) * 2 * (1 + 4 * _PER_SIDE), 7), np.float32)
        return cylinders[: _place(field, cells_per_voxel, band, taken, cylinders)].copy()

    return np.concatenate([*parallel_map(place, bands[::2]), *parallel_map(place, bands[1::2])])


def draw_glyphs(cylinders: Array, box: Box) -> Array:
    """The texture's bytes within a box of fine voxels."""
    low, high = np.array([(part.start, part.stop) for part in box]).T
    reach, thinnest = _LENGTH / 2 + _RADIUS + 1, int((high - low).argmin())
    across = cylinders[:, thinnest]
    near = cylinders[(across > low[thinnest] - reach) & (across < high[thinnest] + reach)]
    texture = np.zeros(high - low, np.uint8)
    _draw(near, low, texture, get_num_threads())
    return texture


def draw_noise(box: Box) -> Array:
    """White noise that depends on a voxel's position alone, so that all boxes agree."""
    i, j, k = (np.arange(part.start, part.stop).astype(np.uint32) for part in box)
    mixed = (i[:, None, None] * 0x9E3779B1 ^ j[:, None] * 0x85EBCA77) + k * 0xC2B2AE3D
    for factor in (0x7FEB352D, 0x846CA68B):
        mixed ^= mixed >> 15
        mixed *= factor
    return np.asarray((mixed >> 24).astype(np.uint8))


@serial_kernel
def _cylinder(rows: Array, n: int) -> _Cylinder:
    return rows[n, 0], rows[n, 1], rows[n, 2], rows[n, 3], rows[n, 4], rows[n, 5]


@serial_kernel
def _span(cylinder: _Cylinder, axis: int, grown: float, low: int, high: int) -> range:
    along = abs(cylinder[3 + axis])
    reach = along * (_LENGTH / 2 + grown) + np.sqrt(max(1 - along**2, 0.0)) * (_RADIUS + grown)
    centre = cylinder[axis] - 0.5
    return range(max(int(np.ceil(centre - reach)), low), min(int(centre + reach + 1), high))


@serial_kernel
def _depth(cylinder: _Cylinder, i: int, j: int, k: int) -> float:
    """How far a voxel's centre lies inside the cylinder; negative outside."""
    x, y, z = i + 0.5 - cylinder[0], j + 0.5 - cylinder[1], k + 0.5 - cylinder[2]
    along = x * cylinder[3] + y * cylinder[4] + z * cylinder[5]
    across = np.sqrt(max(x * x + y * y + z * z - along * along, 0.0))
    return float(min(_LENGTH / 2 - abs(along), _RADIUS - across))


@serial_kernel
def _row(cylinder: _Cylinder, i: int, j: int, grown: float, low: int, high: int) -> range:
    """The voxels of one row whose centres lie within the grown cylinder."""
    x, y, w = i + 0.5 - cylinder[0], j + 0.5 - cylinder[1], cylinder[5] + 1e-9
    along = x * cylinder[3] + y * cylinder[4]
    # The squared distance from the axis is a z² - 2 b z + c.
    a, b, c = max(1 - w * w, 1e-6), along * w, x * x + y * y - along * along
    discriminant = b * b - a * (c - (_RADIUS + grown) ** 2)
    if discriminant < 0:
        return range(0)
    root, middle, half = np.sqrt(discriminant), -along / w, (_LENGTH / 2 + grown) / abs(w)
    first = max((b - root) / a, middle - half) + cylinder[2] - 0.5
    last = min((b + root) / a, middle + half) + cylinder[2] - 0.5
    if last < first:
        return range(0)
    return range(max(int(np.ceil(first)), low), min(int(np.floor(last)) + 1, high))


@serial_kernel
def _collides(cylinder: _Cylinder, taken: Array) -> bool:
    # Most that collide do so on their axis.
    for step in range(1 - _LENGTH // 2, _LENGTH // 2, 2):
        i, j = int(cylinder[0] + step * cylinder[3]), int(cylinder[1] + step * cylinder[4])
        k = int(cylinder[2] + step * cylinder[5])
        is_inside = (
            0 <= i < taken.shape[0] and 0 <= j < taken.shape[1] and 0 <= k >> 3 < taken.shape[2]
        )
        if is_inside and taken[i, j, k >> 3] >> (k & 7) & 1:
            return True
    for i in _span(cylinder, 0, 0.0, 0, taken.shape[0]):
        for j in _span(cylinder, 1, 0.0, 0, taken.shape[1]):
            for k in _row(cylinder, i, j, 0.0, 0, 8 * taken.shape[2]):
                if taken[i, j, k >> 3] >> (k & 7) & 1:
                    return True
    return False


@serial_kernel
def _occupy(cylinder: _Cylinder, taken: Array) -> None:
    for i in _span(cylinder, 0, _MARGIN, 0, taken.shape[0]):
        for j in _span(cylinder, 1, _MARGIN, 0, taken.shape[1]):
            for k in _row(cylinder, i, j, _MARGIN, 0, 8 * taken.shape[2]):
                taken[i, j, k >> 3] |= 1 << (k & 7)


@serial_kernel
def _cell_at(field: Array, ratio: Array, point: Array) -> Array:
    return field[int(point[0] * ratio[0]), int(point[1] * ratio[1]), int(point[2] * ratio[2])]  # type: ignore[no-any-return]


@serial_kernel
def _add_glyph(cell: Array, point: Array, taken: Array, cylinders: Array, count: int) -> int:
    first = count
    for rank in range(2):
        if cell[rank, 3] > 0:
            cylinder = cylinders[count]
            for axis in range(3):
                cylinder[axis], cylinder[3 + axis] = point[axis], cell[rank, axis] / UNIT
            cylinder[6] = 255 * (cell[rank, 3] / UNIT)
            count += not _collides(_cylinder(cylinders, count), taken)
    # Only now, or the second arm of every crossing would collide with the first.
    for n in range(first, count):
        _occupy(_cylinder(cylinders, n), taken)
    return count


@serial_kernel
def _advance(field: Array, ratio: Array, point: Array, heading: Array) -> bool:
    """Move on by one glyph. False if the fibre ends before."""
    u, v, w = heading[0], heading[1], heading[2]
    for _ in range(_LENGTH + _MARGIN + 1):
        point[0], point[1], point[2] = point[0] + u, point[1] + v, point[2] + w
        x, y, z = point[0] * ratio[0], point[1] * ratio[1], point[2] * ratio[2]
        u, v, w, along = follow(field, x, y, z, u, v, w, 2)
        if along < SHARPEST_TURN:
            return False
    heading[0], heading[1], heading[2] = u, v, w
    return True


@serial_kernel
def _place(field: Array, ratio: Array, seeds: Array, taken: Array, cylinders: Array) -> int:
    count, point, heading = 0, np.empty(3), np.empty(3)
    for seed in seeds:
        start = _cell_at(field, ratio, seed)
        count = _add_glyph(start, seed, taken, cylinders, count)
        for way in range(4 if start[1, 3] else 2):
            for axis in range(3):
                point[axis] = seed[axis]
                heading[axis] = start[way // 2, axis] / UNIT * (1 if way % 2 else -1)
            for _ in range(_PER_SIDE):
                if not _advance(field, ratio, point, heading):
                    break
                count = _add_glyph(_cell_at(field, ratio, point), point, taken, cylinders, count)
    return count


@parallel_kernel
def _draw(cylinders: Array, low: Array, texture: Array, bands: int) -> None:
    nx, ny, nz = texture.shape
    for band in prange(bands):
        first, last = low[0] + nx * signed(band) // bands, low[0] + nx * (signed(band) + 1) // bands
        for n in range(len(cylinders)):
            cylinder, full = _cylinder(cylinders, n), cylinders[n, 6]
            for i in _span(cylinder, 0, 0.5, first, last):
                for j in _span(cylinder, 1, 0.5, low[1], low[1] + ny):
                    for k in _row(cylinder, i, j, 0.5, low[2], low[2] + nz):
                        # A soft edge, or oblique lines would be jagged.
                        grey = full * min(_depth(cylinder, i, j, k) + 0.5, 1.0)
                        a, b, c = (
                            np.uint32(i - low[0]),
                            np.uint32(j - low[1]),
                            np.uint32(k - low[2]),
                        )
                        texture[a, b, c] = max(texture[a, b, c], np.uint8(max(grey, 0)))
