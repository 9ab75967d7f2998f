import numpy as np
import pytest

from bidsapp.volume.laplace import follow_gradient, solve_laplace


def test_between_two_spheres_the_potential_falls_as_one_over_the_radius():
    radius = np.linalg.norm(np.indices((45, 45, 45)) - 22, axis=0)
    exact = 1 / np.maximum(radius, 1)
    free = (radius > 6) & (radius < 20)
    potential = solve_laplace(np.where(free, 0, exact), free, 1e-6)
    np.testing.assert_allclose(potential, exact, rtol=0.01)

    direction = np.array([[2, 3, 6]]) / 7
    ends, lengths = follow_gradient(potential, 22 + 18 * direction, -radius, -8.0, 0.2, 50)
    assert lengths == pytest.approx([10], abs=0.05)
    np.testing.assert_allclose(ends, 22 + 8 * direction, atol=0.1)
