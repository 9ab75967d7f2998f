"""Least squares with a penalty on negative amplitudes, for many voxels.

After Tournier et al. (2007), NeuroImage 35:1459.
"""

import numpy as np
from numba import prange

from bidsapp.compute.arrays import Array, as_float32, parallel_kernel, serial_kernel, signed

# Five are usual. What has not settled by then swings between two nearly equal answers.
_MOST_ROUNDS = 16
# The systems of so many voxels are solved side by side, in the processor's vector registers.
_LANES = 160
# The vector loop takes them in whole blocks.
_BLOCK = 32
# The voxels of one thread's task.
_CHUNK = 640


def solve_constrained(
    normal: Array, projected: Array, constraints: Array, start: Array, thresholds: Array
) -> Array:
    """Solve ``(normal + H.T @ H) x = projected`` in each voxel, until H stays the same.

    Parameters
    ----------
    normal : (K, K) ndarray
    projected, start : (V, K) ndarray
    constraints : (C, K) ndarray
        H holds the rows whose product with x lies under the threshold, at first with `start`.
    thresholds : (V,) ndarray

    Returns
    -------
    (V, K) ndarray
    """
    rows, columns = np.tril_indices(len(normal))
    result = np.array(start, np.float32, order="C")
    # Rounding in single precision must not outweigh this.
    ridge = 1e-6 * (constraints**2).sum(axis=0) * np.eye(len(normal))
    _solve_all(
        as_float32((normal + ridge)[rows, columns]),
        as_float32(projected),
        as_float32(constraints.T),
        as_float32(constraints[:, rows] * constraints[:, columns]),
        as_float32(thresholds),
        result,
    )
    return result


@serial_kernel
def _add_rows(totals: Array, v: int, table: Array, rows: Array, weights: Array, count: int) -> None:
    """Add weighted rows of `table` to row v of `totals`.

    Four at a time, which spares most of the loads and stores. `weights` has room for that.
    """
    for n in range(count, count + 3):
        rows[n], weights[n] = 0, 0
    for n in range(0, count, 4):
        a, b, c, d = rows[n], rows[n + 1], rows[n + 2], rows[n + 3]
        wa, wb, wc, wd = weights[n], weights[n + 1], weights[n + 2], weights[n + 3]
        for k in range(totals.shape[1]):
            totals[v, k] += (wa * table[a, k] + wb * table[b, k]) + (
                wc * table[c, k] + wd * table[d, k]
            )


@serial_kernel
def _solve_lanes(lower: Array, x: Array, lanes: int) -> None:
    """Cholesky's method in place, on packed lower triangles (entries, lanes) and x (K, lanes)."""
    size = len(x)
    total = np.empty(lanes, np.float32)
    for i in range(size):
        row = i * (i + 1) // 2
        for j in range(i + 1):
            other = j * (j + 1) // 2
            for n in range(lanes):
                total[n] = lower[row + j, n]
            for k in range(0, j - 3, 4):
                a, b = row + k, other + k
                for n in range(lanes):
                    total[n] -= (lower[a, n] * lower[b, n] + lower[a + 1, n] * lower[b + 1, n]) + (
                        lower[a + 2, n] * lower[b + 2, n] + lower[a + 3, n] * lower[b + 3, n]
                    )
            for k in range(j - j % 4, j):
                for n in range(lanes):
                    total[n] -= lower[row + k, n] * lower[other + k, n]
            # The diagonal is kept as its reciprocal.
            if j < i:
                for n in range(lanes):
                    lower[row + j, n] = total[n] * lower[other + j, n]
            else:
                for n in range(lanes):
                    lower[row + i, n] = np.float32(1) / np.sqrt(max(total[n], np.float32(1e-12)))
        for k in range(i):
            for n in range(lanes):
                x[i, n] -= lower[row + k, n] * x[k, n]
        for n in range(lanes):
            x[i, n] *= lower[row + i, n]
    for i in range(size - 1, -1, -1):
        row = i * (i + 1) // 2
        for n in range(lanes):
            total[n] = x[i, n] * lower[row + i, n]
            x[i, n] = total[n]
        for k in range(i):
            for n in range(lanes):
                x[k, n] -= lower[row + k, n] * total[n]


@serial_kernel
def _solve_chunk(
    normal: Array, projected: Array, by_row: Array, products: Array, least: Array, result: Array
) -> None:
    count, size = result.shape
    penalties = np.zeros((count, normal.size), np.float32)
    held, amplitudes = np.zeros((count, len(products)), np.bool_), np.empty_like(by_row[:1])
    rows = np.empty(len(products) + size + 3, np.uint32)
    weights = np.empty(len(rows), np.float32)
    lower, x = np.empty((normal.size, _LANES), np.float32), np.empty((size, _LANES), np.float32)
    unsettled, members = np.arange(count), np.empty(_LANES, np.uint32)
    for round_ in range(_MOST_ROUNDS):
        before, count = count, 0
        for v in unsettled[:before]:
            for k in range(size):
                rows[k], weights[k] = k, result[v, k]
            amplitudes.fill(0)
            _add_rows(amplitudes, 0, by_row, rows, weights, size)
            # Only the constraints that have changed sides are added or taken away.
            changed = 0
            for c in range(len(products)):
                is_low = amplitudes[0, c] < least[v]
                rows[changed], weights[changed] = c, 2 * is_low - 1
                changed += is_low != held[v, c]
                held[v, c] = is_low
            _add_rows(penalties, v, products, rows, weights, changed)
            if changed or round_ == 0:
                unsettled[count] = v
                count += 1
        for first in range(0, count, _LANES):
            lanes = min(_LANES, (count - first + _BLOCK - 1) // _BLOCK * _BLOCK)
            for n in range(lanes):
                members[n] = unsettled[min(first + n, count - 1)]
                for k in range(size):
                    x[k, n] = projected[members[n], k]
            for entry in range(normal.size):
                for n in range(lanes):
                    lower[entry, n] = normal[entry] + penalties[members[n], entry]
            _solve_lanes(lower, x, lanes)
            for n in range(min(_LANES, count - first)):
                for k in range(size):
                    result[unsettled[first + n], k] = x[k, n]


@parallel_kernel
def _solve_all(
    normal: Array, projected: Array, by_row: Array, products: Array, least: Array, result: Array
) -> None:
    for chunk in prange((len(result) + _CHUNK - 1) // _CHUNK):
        a, b = signed(chunk) * _CHUNK, (signed(chunk) + 1) * _CHUNK
        _solve_chunk(normal, projected[a:b], by_row, products, least[a:b], result[a:b])
