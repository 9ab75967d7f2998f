"""Refine an affine transform by local correlation."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from bidsapp.compute.arrays import Array
from bidsapp.registration.correlation import LocalCorrelation
from bidsapp.registration.pyramid import blurred_for, on_level
from bidsapp.volume.filters import gradient
from bidsapp.volume.grid import Volume, translation, upright_grid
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
