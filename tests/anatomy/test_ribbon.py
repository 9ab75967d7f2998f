import numpy as np

from bidsapp.anatomy.ribbon import Ribbon, middle_median
from bidsapp.volume.grid import Volume, upright_grid


def test_the_middle_of_the_cortex_is_read_where_the_image_has_values(ball):
    grid = upright_grid(np.zeros((1, 3)), 0.5, 26.0)
    x, y, z = (grid.coordinate_mm(axis) for axis in range(3))
    image = Volume(np.sqrt(x**2 + y**2 + z**2) * (z < 10), grid)
    labels = (ball.vertices[:, 0] > 0).astype(int)
    shell = Ribbon(ball, ball.moved_to(1.2 * ball.vertices), labels)

    values = middle_median(image, shell)

    assert not values[(labels == 0) | (ball.vertices[:, 2] > 10)].any()
    np.testing.assert_allclose(values[(labels == 1) & (ball.vertices[:, 2] < 8)], 22, atol=0.05)
    assert values[values > 0].min() > 21.5
