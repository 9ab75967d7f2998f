"""Three-vectors: as rows of arrays, and for other kernels as tuples, which need no allocation."""

import math

import numpy as np

from bidsapp.compute.arrays import Array, serial_kernel

Vector = tuple[float, float, float]


def row_dots(first: Array, second: Array) -> Array:
    return np.asarray(np.einsum("...c,...c->...", first, second))


def row_lengths(vectors: Array) -> Array:
    return np.asarray(np.sqrt(row_dots(vectors, vectors)))


def unit_rows(vectors: Array) -> Array:
    """Scale each row to the length 1. Rows of zeros stay zero."""
    return np.asarray(vectors / np.maximum(row_lengths(vectors), 1e-30)[..., None])


@serial_kernel
def row(points: Array, index: int) -> Vector:
    # An unsigned index spares the check for a negative one.
    n = np.uint64(index)
    return points[n, 0], points[n, 1], points[n, 2]


@serial_kernel
def set_row(points: Array, index: int, a: Vector) -> None:
    points[index, 0], points[index, 1], points[index, 2] = a


@serial_kernel
def minus(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@serial_kernel
def plus(a: Vector, factor: float, b: Vector) -> Vector:
    """Compute ``a + factor * b``."""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@serial_kernel
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@serial_kernel
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@serial_kernel
def length(a: Vector) -> float:
    return math.sqrt(dot(a, a))


@serial_kernel
def unit(a: Vector) -> Vector:
    scale = 1 / max(length(a), 1e-30)
    return a[0] * scale, a[1] * scale, a[2] * scale
