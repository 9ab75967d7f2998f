"""Find an affine transform by local correlation: search for starting poses, and refine them."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import fft, optimize

from bidsapp.compute.arrays import Array
from bidsapp.compute.threads import parallel_map
from bidsapp.registration.correlation import LocalCorrelation
from bidsapp.registration.pyramid import blurred_for, on_level
from bidsapp.volume.filters import gradient
from bidsapp.volume.grid import Grid, Volume, transform_points, translation, upright_grid
from bidsapp.volume.resample import Sampler

# A head's radius: matrix entries are scaled by it, so that all parameters are in millimetres.
LEVER_MM = 50.0
# Stretching one axis by 10 % against the others must gain 0.002 in similarity.
_DISTORTION_PENALTY = 0.3


@dataclass(frozen=True, eq=False)
class AffineFit:
    fixed_to_moving: Array
    similarity: float


def refine_affine(
    fixed: Volume,
    weight: Volume,
    moving: Volume,
    start: Array,
    spacing_mm: float,
    iterations: int = 40,
) -> AffineFit:
    """Improve all twelve parameters of `start`, which maps fixed to moving world points.

    `weight` says where in the fixed image to compare. The parts that `start` maps outside
    the moving image are left out.
    """
    level = upright_grid(fixed.grid.corners_mm(), spacing_mm)
    source = blurred_for(moving, spacing_mm)
    seen = Sampler(level, start).inside(moving.grid)
    metric = LocalCorrelation(on_level(fixed, level), on_level(weight, level) * seen)
    levers = [(np.arange(size) - (size - 1) / 2) * spacing_mm / LEVER_MM for size in level.shape]

    def change(parameters: Array) -> Array:
        matrix = translation(parameters[9:])
        matrix[:3, :3] += parameters[:9].reshape(3, 3) / LEVER_MM
        return np.asarray(translation(level.centre_mm) @ matrix @ translation(-level.centre_mm))

    def cost(parameters: Array) -> tuple[float, Array]:
        step = change(parameters)
        warped = Sampler(level, start @ step).linear(source, outside=None)
        similarity, derivative = metric.value_and_derivative(warped)
        force = gradient(warped, spacing_mm) * derivative
        profiles = [force.sum(axis=axes, dtype=np.float64) for axes in ((2, 3), (1, 3), (1, 2))]
        moments = np.stack([p @ lever for p, lever in zip(profiles, levers, strict=True)], axis=1)
        # The warped image's gradient has passed through the step; take that out.
        back = np.linalg.inv(step[:3, :3]).T
        penalty, by_matrix = _distortion((start @ step)[:3, :3])
        by_linear = start[:3, :3].T @ by_matrix / LEVER_MM - back @ moments
        slope = np.concatenate([by_linear.ravel(), -back @ profiles[0].sum(axis=1)])
        return 100 * (penalty - similarity), 100 * slope

    options = {"maxiter": iterations, "maxfun": 2 * iterations, "maxls": 5, "ftol": 1e-5}
    # Bounds keep a bad start from collapsing the matrix.
    bounds = [(-0.3 * LEVER_MM, 0.3 * LEVER_MM)] * 9 + [(-40, 40)] * 3
    best = optimize.minimize(
        cost, np.zeros(12), jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return AffineFit(start @ change(best.x), -float(best.fun) / 100)


def _distortion(matrix: Array) -> tuple[float, Array]:
    left, stretches, right = np.linalg.svd(matrix)
    excess = np.log(stretches) - np.log(stretches).mean()
    slope = left @ np.diag(2 * excess / stretches) @ right
    return _DISTORTION_PENALTY * float(excess @ excess), _DISTORTION_PENALTY * slope


def search_poses(
    fixed: Volume, weight: Volume, moving: Volume, matrices: Iterable[Array], spacing_mm: float
) -> list[AffineFit]:
    """For each 3 x 3 matrix, the translation with the highest weighted correlation; best first.

    The world origin of `moving` plays no part. All translations are scored at once by FFT.
    """
    # Weights that wrap around the edge of the scene land in this margin.
    scene = upright_grid(moving.grid.corners_mm(), spacing_mm, margin_mm=30)
    shape = tuple(
        fft.next_fast_len(max(size, int(240 / spacing_mm)), real=True) for size in scene.shape
    )
    scene = Grid(shape, scene.voxel_to_world)
    image = Sampler(scene).linear(blurred_for(moving, spacing_mm))
    spectrum, square_spectrum = fft.rfftn(image), fft.rfftn(image**2)
    pattern, window = blurred_for(fixed, spacing_mm), blurred_for(weight, spacing_mm)
    middle = np.array(shape) // 2
    middle_mm = transform_points(scene.voxel_to_world, middle)

    def place(matrix: Array) -> AffineFit:
        linear = np.eye(4)
        linear[:3, :3] = matrix
        centred = translation(middle_mm) @ linear @ translation(-fixed.grid.centre_mm)
        sampler = Sampler(scene, np.linalg.inv(centred))
        share, values = sampler.linear(window), sampler.linear(pattern)
        share /= share.sum()
        values -= (share * values).sum()
        values /= np.sqrt((share * values**2).sum())
        share_spectrum = fft.rfftn(share).conj()
        mean = fft.irfftn(spectrum * share_spectrum, shape)
        variance = fft.irfftn(square_spectrum * share_spectrum, shape) - mean**2
        covariance = fft.irfftn(spectrum * fft.rfftn(share * values).conj(), shape)
        # The floor keeps empty air from correlating by chance.
        score = covariance / np.sqrt(np.maximum(variance, 0) + 0.1**2)
        peak = np.array(np.unravel_index(score.argmax(), shape))
        shift_mm = ((peak + middle) % shape - middle) * spacing_mm
        return AffineFit(translation(shift_mm) @ centred, float(score.max()))

    return sorted(parallel_map(place, list(matrices)), key=lambda pose: -pose.similarity)
