"""Thin a mask to centre lines, and turn centre lines back into a mask.

Thinning works in the plane or in depth, and keeps the topology and the ends. The masks of traced
axons are packed, with eight pixels of a row in each byte.
"""

import numpy as np

from bidsapp.compute.arrays import Array, Mask, serial_kernel

# A neighbourhood is 27 bits, with the last axis in the lowest.
_OFFSETS = np.indices((3, 3, 3)).reshape(3, -1).T - 1
_BITS = 1 << np.arange(27)
_AROUND, _NEAR, _FACES = (
    int(_BITS[np.isin(np.abs(_OFFSETS).sum(axis=1), orders)].sum())
    for orders in ((1, 2, 3), (1, 2), (1,))
)
_NOT_FIRST_X, _NOT_LAST_X, _NOT_FIRST_Y, _NOT_LAST_Y = (
    int(_BITS[_OFFSETS[:, axis] != side].sum()) for axis in (2, 1) for side in (-1, 1)
)


def thin(mask: Mask) -> Array:
    """Skeletonise a mask (planes, rows, columns), and give the centre lines' voxels (N, 3)."""
    is_flat = len(mask) == 1
    padded = np.pad(mask, ((0, 0) if is_flat else (1, 1), (1, 1), (1, 1))).view(np.uint8)
    strides = np.array(padded.strides)
    first, last = (9, 18) if is_flat else (0, 27)
    sides = np.array([sign * stride for stride in strides[int(is_flat) :] for sign in (1, -1)])
    left = _peel(
        padded.ravel(), np.flatnonzero(padded.view(bool)), _OFFSETS @ strides, first, last, sides
    )
    voxels = np.column_stack(np.unravel_index(left, padded.shape))
    return np.asarray(voxels - (not is_flat, 1, 1), np.int32)


@serial_kernel
def _flood(seed: int, within: int, diagonal: bool) -> int:
    while True:
        grown = seed | (seed & _NOT_LAST_X) << 1 | (seed & _NOT_FIRST_X) >> 1
        source = grown if diagonal else seed
        grown |= (source & _NOT_LAST_Y) << 3 | (source & _NOT_FIRST_Y) >> 3
        source = grown if diagonal else seed
        grown = (grown | source << 9 | source >> 9) & within
        if grown == seed:
            return seed
        seed = grown


@serial_kernel
def _is_removable(image: Array, voxel: int, offsets: Array, first: int, last: int) -> bool:
    """Tell whether a voxel is a simple point, and no end.

    A simple point has one object and one background around it (Bertrand and Malandain 1994).
    """
    bits = 0
    for n in range(first, last):
        bits |= int(image[voxel + offsets[n]]) << n
    bits &= _AROUND
    if bits & (bits - 1) == 0 or _flood(bits & -bits, bits, True) != bits:
        return False
    faces = ~bits & _FACES
    return faces != 0 and _flood(faces & -faces, ~bits & _NEAR, False) & faces == faces


@serial_kernel
def _peel(
    image: Array, voxels: Array, offsets: Array, first: int, last: int, sides: Array
) -> Array:
    count, before, border = len(voxels), -1, np.empty(len(voxels), np.int64)
    while count != before:
        before = count
        for side in sides:
            exposed = 0
            for voxel in voxels[:count]:
                # A layer that is the last along this axis would be eaten from its end.
                if image[voxel] and not image[voxel + side] and image[voxel - side]:
                    border[exposed] = voxel
                    exposed += 1
            for voxel in border[:exposed]:
                if _is_removable(image, voxel, offsets, first, last):
                    image[voxel] = 0
        count = 0
        for voxel in voxels[:before]:
            if image[voxel]:
                voxels[count] = voxel
                count += 1
    # Oblique ribbons have no thickness along any axis.
    count = 0
    for voxel in voxels[:before]:
        if _is_removable(image, voxel, offsets, first, last):
            image[voxel] = 0
        else:
            voxels[count] = voxel
            count += 1
    return voxels[:count]


def mask_of_circles(shape: tuple[int, int], voxels: Array, radii: Array) -> Array:
    """Draw a packed mask of discs about the voxels (N, 3), with their radii in pixels."""
    bits = np.zeros((shape[0], -(-shape[1] // 8)), np.uint8)
    _stamp(voxels, radii.astype(np.float32), shape[1], bits)
    return bits


def mask_near(bits: Array, voxels: Array, radius: int) -> Array:
    """Keep the part of a packed mask that lies within a square about some voxel."""
    result = np.zeros_like(bits)
    _copy_near(bits, voxels, radius, result)
    return result


@serial_kernel
def _stamp(voxels: Array, radii: Array, columns: int, bits: Array) -> None:
    for n in range(len(voxels)):
        y, x, reach = voxels[n, 1], voxels[n, 2], int(radii[n])
        for row in range(max(y - reach, 0), min(y + reach + 1, len(bits))):
            half = int(np.sqrt(radii[n] ** 2 - (row - y) ** 2))
            for column in range(max(x - half, 0), min(x + half + 1, columns)):
                bits[row, column >> 3] |= 0x80 >> (column & 7)


@serial_kernel
def _copy_near(bits: Array, voxels: Array, radius: int, result: Array) -> None:
    for n in range(len(voxels)):
        row, low, high = voxels[n, 1], max(voxels[n, 2] - radius, 0), voxels[n, 2] + radius
        for byte in range(low >> 3, min((high >> 3) + 1, bits.shape[1])):
            part = (0xFF >> max(low - 8 * byte, 0)) & (0xFF << max(8 * byte + 7 - high, 0))
            for near in range(max(row - radius, 0), min(row + radius + 1, len(bits))):
                result[near, byte] |= bits[near, byte] & part
