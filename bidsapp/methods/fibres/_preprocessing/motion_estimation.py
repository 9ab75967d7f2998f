"""Align images of one contrast by Gauss-Newton steps, rigidly and for eddy currents."""

import numpy as np
from numba import prange
from scipy.spatial.transform import Rotation

from bidsapp.compute.arrays import Array, Mask, as_float32, parallel_kernel
from bidsapp.compute.threads import parallel_map
from bidsapp.methods.fibres._models.harmonics import degrees_up_to, harmonics
from bidsapp.methods.fibres._preprocessing.warp import SeriesWarps
from bidsapp.registration.affine import LEVER_MM
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Grid, Volume, transform_points, translation
from bidsapp.volume.histogram import SD_PER_MAD
from bidsapp.volume.morphology import dilate
from bidsapp.volume.rescale import coarsen

_SAMPLES = 10_000
# Volumes are compared in voxels no smaller than this.
_FINEST_MM = 2.0
# The blurs of the comparison: far, then near.
_BLURS_MM = (4.0, 1.8)
_MOST_ROUNDS = 10
_SETTLED_MM = 0.03
_FURTHEST_MM = 15.0
# In robust deviations. A larger residual, as of a dark slice, loses its weight.
_OUTLYING = 3.0
# The eddy currents of a shell have three parameters for each axis of the gradient.
_LEAST_FOR_EDDY = 10
# The Laplace-Beltrami weight, which keeps a prediction from few directions near their mean.
_PREDICTION_SMOOTHING = 0.006
_PREDICTION_ORDER = 4


class MotionEstimator:
    """Aligns images of one contrast by robust least squares, at fixed points in and at a mask."""

    def __init__(self, grid: Grid, mask: Mask) -> None:
        self._grid, self.voxel_mm = grid, float(grid.spacing_mm.mean())
        self.points_mm = draw_points(grid, dilate(mask, 2 * self.voxel_mm, grid.spacing_mm))
        self._box = grid.box_around(self.points_mm, _FURTHEST_MM)
        self._centre_mm = self.points_mm.mean(axis=0)
        # So that all parameters are in millimetres.
        self._levers = (self.points_mm - self._centre_mm) / LEVER_MM
        self._to_levers = translation(-self._centre_mm)[:3] / LEVER_MM

    def apart_mm(self, pose: Array, other: Array) -> float:
        apart_mm = transform_points(pose - other, self.points_mm)
        return float(np.sqrt((apart_mm**2).sum(axis=1).mean()))

    def align(self, images: list[Array], blurs_mm: tuple[float, ...] = _BLURS_MM) -> Array:
        """Estimate the poses (N, 4, 4) at which the images show what the first does."""
        warps = SeriesWarps.none(self._grid, None, len(images))
        weights = np.zeros((len(images), len(images)))
        weights[:, 0] = 1
        for blur_mm in blurs_mm if len(images) > 1 else ():
            self._settle(self._blurred(images, blur_mm), warps, weights, None)
        warps.poses[0] = np.eye(4)
        return warps.poses

    def align_shell(self, images: list[Array], directions: Array, axis: int | None) -> SeriesWarps:
        """Align a shell's images to their mean, then each to what the others predict for it."""
        count = len(images)
        warps = SeriesWarps.none(self._grid, axis, count)
        if count == 1:
            return warps
        tied = directions if axis is not None and count >= _LEAST_FOR_EDDY else None
        all_weights = np.full((count, count), 1 / count), _prediction_weights(directions)
        for blur_mm, weights in zip(_BLURS_MM, all_weights, strict=True):
            self._settle(self._blurred(images, blur_mm), warps, weights, tied)
        if tied is not None:
            # No image tells the eddy currents' shift from the head's, but the gradient does.
            shifts_mm = (warps.poses[:, :3] @ [*self._centre_mm, 1]) @ warps.along
            by_gradient = tied @ _slopes_beside_drift(tied, shifts_mm)
            warps.eddy_mm[:, 3] += by_gradient
            warps.poses[:, :3, 3] -= np.outer(by_gradient, warps.along)
        return warps

    def _blurred(self, images: list[Array], blur_mm: float) -> list[Volume]:
        def blur(image: Array) -> Volume:
            coarse = coarsen(Volume(image, self._grid).cropped(self._box), _FINEST_MM)
            spacing_mm = coarse.grid.spacing_mm
            return Volume(
                gaussian(coarse.data, np.maximum(blur_mm, 0.6 * spacing_mm), spacing_mm),
                coarse.grid,
            )

        return parallel_map(blur, images)

    def _settle(
        self, images: list[Volume], warps: SeriesWarps, weights: Array, tied: Array | None
    ) -> None:
        """Gauss-Newton steps towards the `weights`' mixtures, with eddy currents `tied` to the
        gradients (Andersson and Sotiropoulos 2016)."""
        sampled = np.empty((len(images), 4, len(self.points_mm)), np.float32)
        for _ in range(_MOST_ROUNDS):
            for n, image in enumerate(images):
                to_voxel = image.grid.world_to_voxel @ warps.affine(n)
                _sample_with_slopes(image.data, to_voxel, self.points_mm, sampled[n])
            # Volumes may differ in gain.
            sampled /= np.maximum(sampled[:, 0].mean(axis=1), 1e-30)[:, None, None]
            mixed = (as_float32(weights) @ sampled.reshape(len(images), -1)).reshape(sampled.shape)
            systems = np.array(
                [self._system(*both, warps.along) for both in zip(sampled, mixed, strict=True)]
            )
            steps, eddy_mm = _solve(systems, tied)
            if weights[0, 0] < 1:
                # The mixtures would follow a common step, so none is taken.
                steps -= steps.mean(axis=0)
            for n, step in enumerate(steps):
                change = translation(self._centre_mm + step[:3])
                change[:3, :3] = Rotation.from_rotvec(step[3:6] / LEVER_MM).as_matrix()
                warps.poses[n] = warps.poses[n] @ change @ translation(-self._centre_mm)
            warps.eddy_mm[:] += eddy_mm @ self._to_levers
            if max(np.abs(steps).max(), np.abs(eddy_mm).max()) < _SETTLED_MM:
                break

    def _system(self, moving: Array, target: Array, along: Array) -> Array:
        """The normal equations (11, 11): gain, shift, turn, eddy currents, and the residual."""
        residual = target[0] - moving[0]
        spread = _OUTLYING * SD_PER_MAD * np.median(np.abs(residual[::8])) + 1e-6
        # The target's slopes are the less noisy, and their noise is not the residual's.
        slopes, levers = target[1:], as_float32(self._levers.T)
        sheared = (as_float32(along) @ slopes) * levers + as_float32(along)[:, None] * target[
            0
        ] / LEVER_MM
        turns = [levers[a] * slopes[b] - levers[b] * slopes[a] for a, b in ((1, 2), (2, 0), (0, 1))]
        rows = np.vstack([target[0], slopes, *turns, sheared, residual])
        return np.asarray((rows / np.sqrt(1 + (residual / spread) ** 2)) @ rows.T, float)


def _solve(systems: Array, tied: Array | None) -> tuple[Array, Array]:
    """Each volume's rigid step (N, 6), and its eddy currents' (N, 3)."""
    rigid = systems[:, :7, :7]
    # A direction in which the images have no structure stays as it is.
    damping = 1e-3 * np.trace(rigid[:, 1:, 1:], axis1=1, axis2=2) / 6 + 1e-12
    solved = np.linalg.solve(rigid + damping[:, None, None] * np.eye(7), systems[:, :7, 7:])
    if tied is None:
        return solved[:, 1:, 3], np.zeros((len(systems), 3))
    reduced = systems[:, 7:10, 7:] - systems[:, 7:10, :7] @ solved
    # The targets share the mean of the currents, so only the differences show.
    centred = tied - tied.mean(axis=0)
    normal = np.einsum("nab,ng,nh->agbh", reduced[..., :3], centred, centred).reshape(9, 9)
    normal += (1e-3 * np.trace(normal) / 9 + 1e-12) * np.eye(9)
    by_gradient = np.linalg.solve(normal, (reduced[..., 3].T @ centred).ravel()).reshape(3, 3)
    steps = solved[..., 3] - np.einsum("nia,na->ni", solved[..., :3], centred @ by_gradient.T)
    return steps[:, 1:], tied @ by_gradient.T


def _slopes_beside_drift(directions: Array, shifts_mm: Array) -> Array:
    """Regress the shifts on the gradients' directions, robustly.

    From the changes between neighbouring volumes, in which a moved head shows only once.
    """
    changes, steps_mm, weights = np.diff(directions, axis=0), np.diff(shifts_mm), 1.0
    for _ in range(10):
        weighted = changes.T * weights
        slopes = np.linalg.solve(
            weighted @ changes + 0.3 * np.mean(weights) * np.eye(3), weighted @ steps_mm
        )
        weights = 1 / (_SETTLED_MM + np.abs(steps_mm - changes @ slopes))
    return np.asarray(slopes)


def draw_points(grid: Grid, region: Mask) -> Array:
    """Draw jittered sample points (N, 3) in the region, in world millimetres."""
    # The outermost slices have no neighbours to come from.
    voxels = np.argwhere(region[1:-1, 1:-1, 1:-1]) + 1
    voxels = voxels if len(voxels) else np.argwhere(region)
    rng = np.random.default_rng(0)
    picked = voxels[np.sort(rng.integers(len(voxels), size=_SAMPLES))]
    return transform_points(grid.voxel_to_world, picked + rng.uniform(-0.5, 0.5, picked.shape))


@parallel_kernel
def _sample_with_slopes(image: Array, to_voxel: Array, points_mm: Array, result: Array) -> None:
    for n in prange(len(points_mm)):
        a, b, c = points_mm[n, 0], points_mm[n, 1], points_mm[n, 2]
        x = to_voxel[0, 0] * a + to_voxel[0, 1] * b + to_voxel[0, 2] * c + to_voxel[0, 3]
        y = to_voxel[1, 0] * a + to_voxel[1, 1] * b + to_voxel[1, 2] * c + to_voxel[1, 3]
        z = to_voxel[2, 0] * a + to_voxel[2, 1] * b + to_voxel[2, 2] * c + to_voxel[2, 3]
        i = min(max(int(x), 0), image.shape[0] - 2)
        j = min(max(int(y), 0), image.shape[1] - 2)
        k = min(max(int(z), 0), image.shape[2] - 2)
        fx, fy, fz = min(max(x - i, 0.0), 1.0), min(max(y - j, 0.0), 1.0), min(max(z - k, 0.0), 1.0)
        value, dx, dy, dz = 0.0, 0.0, 0.0, 0.0
        for corner in range(8):
            di, dj, dk = corner & 1, (corner >> 1) & 1, corner >> 2
            wx, wy, wz = fx if di else 1 - fx, fy if dj else 1 - fy, fz if dk else 1 - fz
            here = image[i + di, j + dj, k + dk]
            value += wx * wy * wz * here
            dx += (2 * di - 1) * wy * wz * here
            dy += (2 * dj - 1) * wx * wz * here
            dz += (2 * dk - 1) * wx * wy * here
        result[0, n] = value
        for axis in range(3):
            result[1 + axis, n] = (
                dx * to_voxel[0, axis] + dy * to_voxel[1, axis] + dz * to_voxel[2, axis]
            )


def _prediction_weights(directions: Array) -> Array:
    """Return weights that predict each volume of a shell from the others.

    Row n weights the volumes other than n. Unweighted ones give their mean.
    """
    count, degrees = len(directions), degrees_up_to(_PREDICTION_ORDER if directions.any() else 0)
    basis = harmonics(directions, int(degrees[-1]))
    penalty = np.diag(_PREDICTION_SMOOTHING * (degrees * (degrees + 1)) ** 2 + 1e-9)
    weights = np.zeros((count, count))
    for n in range(count):
        others = np.arange(count) != n
        design = basis[others]
        weights[n, others] = design @ np.linalg.solve(design.T @ design + penalty, basis[n])
    return weights
