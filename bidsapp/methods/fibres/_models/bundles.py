"""Fit one bundle and two to each voxel's signal, and keep the second only where it is needed.

Harmonics of order 8 blur two bundles under 45° into one lobe. The signal still tells them apart.
"""

import numpy as np
from numba import prange
from scipy.special import fdtri

from bidsapp.compute.arrays import Array, as_float32, parallel_kernel, serial_kernel, signed
from bidsapp.methods.fibres._models.deconvolution import Response

# The F test's level. The fit chooses its directions, so noise passes a few times as often.
_CHANCE = 0.003
# Closer than this, two bundles cannot be told from one that fans out.
_CLOSEST = float(np.cos(np.radians(25)))
# Two bundles may fit worse than a fan by this many variances of the noise.
_FAN_MARGIN = 4.0
# The lobes are blunter than two bundles, but steadier, and give way only to a fit with at most this
# standard error, with many directions and without.
_MOST_ERROR_DEGREES = {True: 5.0, False: 3.0}
# Only in a shell of so many directions does a fan look unlike two bundles.
_MANY_DIRECTIONS = 45
# Of a whole bundle. Noise in grey matter gives second peaks below this.
_NOISE_SHARE = 0.18
# In radians: half the angle at which a lobe is split.
_SPLIT = 0.33
# In radians: the longest step of a fit.
_LONGEST_STEP = 0.3
# In radians: a step that ends the fit.
_SETTLED = 0.004
_MOST_STEPS = 12
_TABLE = 512
_CHUNK = 128


def fit_bundles(
    signal: Array,
    directions: Array,
    shell: Array,
    response: Response,
    lobes: Array,
    second_peak: float,
) -> Array:
    """Fit up to two vectors (V, 2, 3), the longer first, as long as their share of a whole bundle.

    `signal` is (V, N), and `shell` numbers each volume's shell from 0. The distribution's `lobes`
    (V, 2, 3), in the same unit, start the fits and stay where those are no clear gain. Each shell's
    mean is free, which takes up isotropic tissue.
    """
    squares = np.linspace(0, 1 + 2 / _TABLE, _TABLE + 3)
    table = response.height[:, None] * np.exp(-np.outer(response.sharpness, squares))
    degrees_of_freedom = max(len(shell) - len(table) - 6, 1)
    # The F test, as the ratio by which the squared residuals must fall.
    ratio = 1 + 2 / degrees_of_freedom * float(fdtri(2, degrees_of_freedom, 1 - _CHANCE))
    has_many = bool(np.bincount(shell).max() >= _MANY_DIRECTIONS)
    error = degrees_of_freedom * np.radians(_MOST_ERROR_DEGREES[has_many]) ** 2
    limits = np.array([ratio, 1 + _FAN_MARGIN / degrees_of_freedom, error, second_peak])
    order = np.argsort(shell, kind="stable")
    scheme = (
        np.ascontiguousarray(directions[order], float),
        np.r_[0, np.cumsum(np.bincount(shell))],
        table,
        np.ascontiguousarray(response.sharpness),
    )
    result = np.array(lobes, np.float32, order="C")
    _fit_all(as_float32(signal), order, scheme, limits, result)
    first, second = np.linalg.norm(result, axis=2).T
    result[second < np.maximum(second_peak * first, _NOISE_SHARE), 1] = 0
    return result


_Scheme = tuple[Array, Array, Array, Array]


@serial_kernel
def _set_frame(frame: Array, x: float, y: float, z: float) -> None:
    """The unit vector, and two that are square to it and to each other."""
    scale = 1 / np.sqrt(x * x + y * y + z * z)
    x, y, z = x * scale, y * scale, z * scale
    a, b, c = (-y, x, 0.0) if abs(z) < 0.7 else (0.0, -z, y)
    scale = 1 / np.sqrt(a * a + b * b + c * c)
    a, b, c = a * scale, b * scale, c * scale
    frame[0, 0], frame[0, 1], frame[0, 2] = x, y, z
    frame[1, 0], frame[1, 1], frame[1, 2] = a, b, c
    frame[2, 0], frame[2, 1], frame[2, 2] = y * c - z * b, z * a - x * c, x * b - y * a


@serial_kernel
def _turn(frame: Array, u: float, v: float, result: Array) -> None:
    _set_frame(
        result,
        frame[0, 0] + u * frame[1, 0] + v * frame[2, 0],
        frame[0, 1] + u * frame[1, 1] + v * frame[2, 1],
        frame[0, 2] + u * frame[1, 2] + v * frame[2, 2],
    )


@serial_kernel
def _fill(scheme: _Scheme, frame: Array, columns: Array, first: int, with_shape: bool) -> None:
    """A bundle's signal and its slopes by both turns; then by width, and by both ways to split."""
    directions, starts, table, sharpness = scheme
    for s in range(len(table)):
        k = sharpness[s]
        for n in range(starts[s], starts[s + 1]):
            x, y, z = directions[n, 0], directions[n, 1], directions[n, 2]
            along = x * frame[0, 0] + y * frame[0, 1] + z * frame[0, 2]
            u = x * frame[1, 0] + y * frame[1, 1] + z * frame[1, 2]
            v = x * frame[2, 0] + y * frame[2, 1] + z * frame[2, 2]
            place = min(along * along, 1.0) * _TABLE if along == along else 0.0
            i = np.uint32(place)
            value = table[s, i] + (place - i) * (table[s, i + np.uint32(1)] - table[s, i])
            slope = -2 * k * along * value
            columns[n, first], columns[n, first + 1] = value, slope * u
            columns[n, first + 2] = slope * v
            if with_shape:
                bend = (4 * k * along * along - 2) * k * value
                columns[n, 3], columns[n, 4] = slope * along, bend * (u * u - v * v)
                columns[n, 5] = bend * 2 * u * v


@serial_kernel
def _moments(columns: Array, starts: Array, sums: Array, gram: Array) -> None:
    """The products of the columns (N, 7), each without its mean in every shell."""
    gram[:] = 0
    for s in range(len(starts) - 1):
        sums[:] = 0
        for n in range(starts[s], starts[s + 1]):
            for a in range(7):
                value = columns[n, a]
                sums[a] += value
                for b in range(a + 1):
                    gram[a, b] += value * columns[n, b]
        for a in range(7):
            for b in range(a + 1):
                gram[a, b] -= sums[a] * sums[b] / (starts[s + 1] - starts[s])


@serial_kernel
def _regress(gram: Array, count: int, damping: float, work: Array, x: Array) -> float:
    """Fit the first columns to the last, and return the squared residuals."""
    residual_sum = gram[6, 6]
    for i in range(count):
        for j in range(i + 1):
            total = gram[i, j] * (1 + damping if i == j and i % 3 else 1.0)
            for k in range(j):
                total -= work[i, k] * work[j, k]
            work[i, j] = total / work[j, j] if j < i else np.sqrt(max(total, 1e-12))
        total = gram[6, i]
        for k in range(i):
            total -= work[i, k] * x[k]
        x[i] = total / work[i, i]
        residual_sum -= x[i] * x[i]
    for i in range(count - 1, -1, -1):
        for k in range(i + 1, count):
            x[i] -= work[k, i] * x[k]
        x[i] /= work[i, i]
    return float(residual_sum)


@serial_kernel
def _refine(
    scheme: _Scheme, frames: Array, columns: Array, gram: Array, work: Array, x: Array, goal: float
) -> float:
    """Turn the bundles by Gauss-Newton, and give up once the squared residuals miss `goal`.

    `x` gets each one's weight at every third place. A negative one ends the fit.
    """
    count, residual_sum = len(frames), np.inf
    for step in range(_MOST_STEPS):
        for bundle in range(count):
            _fill(scheme, frames[bundle], columns, 3 * bundle, count == 1)
        _moments(columns, scheme[1], x, gram)
        residual_sum = _regress(gram, 3 * count, 0.02, work, x)
        longest = 0.0
        for bundle in range(count):
            weight, u, v = x[3 * bundle], x[3 * bundle + 1], x[3 * bundle + 2]
            if not weight > 0:
                return np.inf
            length = np.sqrt(u * u + v * v) / weight
            scale = min(1.0, _LONGEST_STEP / (length + 1e-12)) / weight
            _turn(frames[bundle], u * scale, v * scale, frames[bundle])
            longest = max(longest, length)
        if longest < _SETTLED or (step > 1 and residual_sum > goal):
            break
    return residual_sum


@serial_kernel
def _looseness(gram: Array, work: Array, first: float, second: float) -> float:
    """The variance of the less certain direction of two bundles, for noise of variance 1."""
    _regress(gram, 6, 0.0, work, work[6])
    variances, column = work[0, 1:3], work[6]
    variances[:] = 0
    for turn in (1, 2, 4, 5):
        # A column of the Cholesky factor's inverse
        for i in range(turn, 6):
            total = 1.0 if i == turn else 0.0
            for k in range(turn, i):
                total -= work[i, k] * column[k]
            column[i] = total / work[i, i]
            variances[turn // 3] += column[i] ** 2
    return float(max(variances[0] / first**2, variances[1] / second**2))


@serial_kernel
def _fit_chunk(signal: Array, order: Array, scheme: _Scheme, limits: Array, result: Array) -> None:
    ratio, over_fan, most_error, second_peak = limits[0], limits[1], limits[2], limits[3]
    columns, gram, work = np.zeros((len(order), 7)), np.empty((7, 7)), np.empty((7, 7))
    x, single, pair = np.empty(7), np.empty((1, 3, 3)), np.empty((2, 3, 3))
    for v in range(len(signal)):
        first, second = result[v, 0], result[v, 1]
        if first[0] == 0 and first[1] == 0 and first[2] == 0:
            continue
        for n in range(len(order)):
            columns[n, 6] = signal[v, order[n]]
        _set_frame(single[0], first[0], first[1], first[2])
        _refine(scheme, single, columns, gram, work, x, np.inf)
        # One bundle may be broader or sharper than the response, and is no crossing for that.
        goal = _regress(gram, 4, 0.0, work, x) / ratio
        if second[0] != 0 or second[1] != 0 or second[2] != 0:
            _set_frame(pair[0], first[0], first[1], first[2])
            _set_frame(pair[1], second[0], second[1], second[2])
        else:
            goal = min(goal, over_fan * _regress(gram, 6, 0.0, work, x))
            angle = np.arctan2(x[5], x[4]) / 2
            du, dv = _SPLIT * np.cos(angle), _SPLIT * np.sin(angle)
            _turn(single[0], du, dv, pair[0])
            _turn(single[0], -du, -dv, pair[1])
        residual_sum = _refine(scheme, pair, columns, gram, work, x, goal)
        a, b = pair[0, 0], pair[1, 0]
        if not residual_sum < goal:
            second[:] = 0
        elif (
            abs(a[0] * b[0] + a[1] * b[1] + a[2] * b[2]) < _CLOSEST
            and min(x[0], x[3]) >= max(second_peak * max(x[0], x[3]), _NOISE_SHARE)
            and residual_sum * _looseness(gram, work, x[0], x[3]) < most_error
        ):
            stronger = int(x[3] > x[0])
            for axis in range(3):
                result[v, stronger, axis] = x[0] * a[axis]
                result[v, 1 - stronger, axis] = x[3] * b[axis]


@parallel_kernel
def _fit_all(signal: Array, order: Array, scheme: _Scheme, limits: Array, result: Array) -> None:
    for chunk in prange((len(result) + _CHUNK - 1) // _CHUNK):
        a, b = signed(chunk) * _CHUNK, (signed(chunk) + 1) * _CHUNK
        _fit_chunk(signal[a:b], order, scheme, limits, result[a:b])
