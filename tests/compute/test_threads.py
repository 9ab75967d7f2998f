import threading
import weakref
from itertools import permutations

import numba
import numpy as np
import pytest

from bidsapp.compute.arrays import in_c_order
from bidsapp.compute.threads import by_slabs, parallel_map, run_parallel

LARGE = np.random.default_rng(0).random((91, 83, 77), np.float32)


@pytest.mark.parametrize("axes", list(permutations(range(3))))
def test_every_memory_order_is_copied_right(axes):
    view = LARGE.transpose(axes)[::-1, :, 1:]
    copy = in_c_order(view, np.float64)
    assert copy.flags.c_contiguous
    assert np.array_equal(copy, view)


@pytest.mark.parametrize("values", [LARGE, LARGE.ravel(), LARGE[:1], LARGE[:0]])
def test_slabs_give_what_the_whole_gives(values):
    def formula(first, number, second):
        return first * number > second

    assert np.array_equal(by_slabs(formula, values, 2, 1 - values), formula(values, 2, 1 - values))


@pytest.fixture
def two_threads():
    before = numba.get_num_threads()
    if numba.config.NUMBA_NUM_THREADS < 2 or numba.threading_layer() == "workqueue":
        pytest.skip("numba cannot run two jobs side by side here")
    numba.set_num_threads(2)
    yield
    numba.set_num_threads(before)


@pytest.mark.usefixtures("two_threads")
def test_an_idle_thread_helps_with_a_nested_call():
    meeting = threading.Barrier(2, timeout=30)

    def meet(number):
        meeting.wait()
        return number

    assert run_parallel(lambda: parallel_map(meet, range(6)), lambda: "quick") == [
        [*range(6)],
        "quick",
    ]


@pytest.mark.usefixtures("two_threads")
def test_a_helper_s_error_reaches_the_caller():
    meeting = threading.Barrier(2, timeout=30)

    def outer():
        caller = threading.current_thread()

        def fail_in_the_helper():
            meeting.wait()
            if threading.current_thread() is not caller:
                raise KeyError("lost")

        run_parallel(fail_in_the_helper, fail_in_the_helper)

    with pytest.raises(KeyError, match="lost"):
        run_parallel(outer, lambda: None)


@pytest.mark.usefixtures("two_threads")
def test_a_nested_call_without_help_keeps_no_result_alive():
    meeting = threading.Barrier(2, timeout=30)

    def outer(_):
        meeting.wait()
        result = weakref.ref(parallel_map(np.ones, [1, 2])[0])
        is_freed = result() is None
        meeting.wait()
        return is_freed

    assert parallel_map(outer, [0, 1]) == [True, True]
