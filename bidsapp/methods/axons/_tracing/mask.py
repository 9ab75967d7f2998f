"""The mask of the traced axons, with eight pixels of a row in each byte."""

import numpy as np

from bidsapp.compute.arrays import Array, serial_kernel


def mask_of_circles(shape: tuple[int, int], voxels: Array, radii: Array) -> Array:
    """About the voxels (N, 3), with their radii in pixels."""
    bits = np.zeros((shape[0], -(-shape[1] // 8)), np.uint8)
    _stamp(voxels, radii.astype(np.float32), shape[1], bits)
    return bits


def mask_near(bits: Array, voxels: Array, radius: int) -> Array:
    """The part of a mask that lies within a square about some voxel."""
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
