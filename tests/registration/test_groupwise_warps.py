"""The solver for a warp's step, against a dense solution."""

import numpy as np
from scipy import sparse

from bidsapp.registration.groupwise_warps import _FADE_MM, ENTRIES, BendingSolver


def test_it_finds_the_step_of_least_cost():
    rng, shape, voxel_mm, cost_mm2 = np.random.default_rng(0), (5, 4, 6), 2.0, 3.0
    slopes = rng.normal(size=(3, *shape))
    field, descent = rng.normal(size=(2, 3, *shape)).astype(np.float32)
    hessian = np.stack([slopes[a] * slopes[b] for a, b in ENTRIES])

    step = BendingSolver(hessian, voxel_mm, cost_mm2).step(field, descent, 150)

    differences = [np.diff(np.eye(size), axis=0) for size in shape]
    x, y, z = (difference.T @ difference for difference in differences)
    laplacian = sparse.kronsum(sparse.kronsum(z, y), x).toarray() / voxel_mm**2
    bending = np.kron(np.eye(3), cost_mm2 * (laplacian @ laplacian + laplacian / _FADE_MM**2))
    images = np.block([[np.diag((a * b).ravel()) for b in slopes] for a in slopes])
    expected = np.linalg.solve(images + bending, descent.ravel() - bending @ field.ravel())
    np.testing.assert_allclose(step.ravel(), expected, atol=2e-3)
