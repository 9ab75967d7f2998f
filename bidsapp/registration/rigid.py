"""Align two scans of one head by mutual information."""

import numpy as np
from numba import prange
from scipy import optimize
from scipy.spatial.transform import Rotation

from bidsapp.compute.arrays import Array, as_float32, parallel_kernel
from bidsapp.registration.affine import LEVER_MM, AffineFit
from bidsapp.volume.grid import Volume, transform_points, translation
from bidsapp.volume.resample import value_at

_BINS = 32


def refine_rigid(
    points_mm: Array, values: Array, moving: Volume, start: Array, *, scaled: bool = False
) -> AffineFit:
    """Improve `start`, which maps the fixed image's `points_mm` (N, 3) into the moving one.

    Both images run from 0 to 1. With `scaled`, the fixed image's world axes may stretch too.
    Points that `start` maps outside the moving image are left out.
    """
    seen = moving.grid.contains(transform_points(start, points_mm))
    if seen.mean() < 0.05:
        return AffineFit(start, 0.0)
    points_mm, values = points_mm[seen], values[seen]
    centre_mm, count = points_mm.mean(axis=0), 9 if scaled else 6
    homogeneous = np.column_stack([points_mm, np.ones(len(points_mm))])
    stretch = np.linalg.norm(start[:3, :3], axis=0)
    reach_mm = float(moving.grid.spacing_mm.min()) / 2
    image, to_voxel = as_float32(moving.data), moving.grid.world_to_voxel[:3]
    steps, sampled = (reach_mm * to_voxel[:, :3].T).copy(), np.empty((4, len(values)))

    def matrix(parameters: Array) -> Array:
        turn = Rotation.from_rotvec(parameters[3:6] / LEVER_MM).as_matrix()
        sizes = stretch * (1 + parameters[6:] / LEVER_MM if scaled else 1)
        result = translation(transform_points(start, centre_mm) + parameters[:3])
        result[:3, :3] = turn @ (start[:3, :3] / stretch) * sizes
        return np.asarray(result @ translation(-centre_mm))

    def cost(parameters: Array) -> tuple[float, Array]:
        now = matrix(parameters)
        _sample_with_rises(image, homogeneous @ (to_voxel @ now).T, steps, sampled)
        information, by_value = mutual_information(values, sampled[0])
        by_entry = (sampled[1:] * (by_value / (2 * reach_mm))) @ homogeneous
        changes = [(matrix(parameters + step) - now)[:3] / 1e-4 for step in 1e-4 * np.eye(count)]
        return -100 * information, -100 * np.array(
            [(by_entry * change).sum() for change in changes]
        )

    best = optimize.minimize(
        cost,
        np.zeros(count),
        jac=True,
        method="L-BFGS-B",
        bounds=[(-40, 40)] * 6 + [(-0.2 * LEVER_MM, 0.2 * LEVER_MM)] * (count - 6),
        options={"maxiter": 40, "maxfun": 50, "maxls": 5, "ftol": 1e-5},
    )
    return AffineFit(matrix(best.x), -float(best.fun) / 100)


@parallel_kernel
def _sample_with_rises(image: Array, voxels: Array, steps: Array, result: Array) -> None:
    # One pass, while each point's neighbourhood is in the cache.
    for n in prange(len(voxels)):
        x, y, z = voxels[n, 0], voxels[n, 1], voxels[n, 2]
        result[0, n] = value_at(image, x, y, z)
        for axis in range(3):
            i, j, k = steps[axis, 0], steps[axis, 1], steps[axis, 2]
            ahead = value_at(image, x + i, y + j, z + k)
            result[1 + axis, n] = ahead - value_at(image, x - i, y - j, z - k)


def mutual_information(fixed: Array, moving: Array) -> tuple[float, Array]:
    """Measure the bits that samples from 0 to 1 share, and the derivative by each of `moving`.

    A moving sample is spread over three bins by a quadratic spline, so the value is smooth.
    """
    rows = (np.clip(fixed, 0, 1) * (_BINS - 1) + 0.5).astype(np.intp)
    position = 1 + np.clip(moving, 0, 1) * (_BINS - 3)
    nearest = np.round(position)
    cells, off = rows * _BINS + nearest.astype(np.intp), position - nearest
    share = 1 / fixed.size
    spread = {-1: (0.5 - off) ** 2 / 2, 0: 0.75 - off**2, 1: (0.5 + off) ** 2 / 2}
    joint = np.zeros((_BINS, _BINS)) + 1e-12
    for step, part in spread.items():
        joint += np.bincount(cells + step, share * part, joint.size).reshape(joint.shape)
    ratio = np.log2(joint / joint.sum(axis=0) / joint.sum(axis=1, keepdims=True)).ravel()
    slope = (off - 0.5) * ratio[cells - 1] - 2 * off * ratio[cells] + (off + 0.5) * ratio[cells + 1]
    return float(joint.ravel() @ ratio), slope * share * (_BINS - 3) * ((moving > 0) & (moving < 1))
