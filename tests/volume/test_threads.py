from itertools import permutations

import numpy as np
import pytest

from bidsapp.volume.arrays import in_c_order
from bidsapp.volume.threads import by_slabs

LARGE = np.random.default_rng(0).random((91, 83, 77), np.float32)


@pytest.mark.parametrize("axes", list(permutations(range(3))))
def test_every_memory_order_is_copied_right(axes):
    view = LARGE.transpose(axes)[::-1, :, 1:]
    copy = in_c_order(view, np.float64)
    assert copy.flags.c_contiguous
    assert np.array_equal(copy, view)


@pytest.mark.parametrize("values", [LARGE, LARGE.ravel(), LARGE[:1], LARGE[:0]])
def test_slabs_give_what_the_whole_gives(values):
    def formula(one, number, two):
        return one * number > two

    assert np.array_equal(by_slabs(formula, values, 2, 1 - values), formula(values, 2, 1 - values))
