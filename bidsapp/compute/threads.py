"""Use all threads where the work is no kernel. numpy and zlib run without Python's lock."""

import threading
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

import numba
import numpy as np
from numpy.typing import NDArray

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# A few slabs of this many values stay in a core's cache.
_SLAB_VALUES = 2**17
# The pool that this thread belongs to
_current = threading.local()


def parallel_map(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """Map `function` over `items`, which share the caller's threads.

    In a nested call, the outer call's threads help once they have nothing else to do.
    """
    workers = min(len(items), numba.get_num_threads())
    if workers < 2 and len(items) > 1 and (outer := getattr(_current, "pool", None)):
        return _with_help(outer, deque(enumerate(partial(function, item) for item in items)))
    # Numba's fallback scheduler aborts the process if two threads enter it.
    if workers < 2 or numba.threading_layer() == "workqueue":
        return [function(item) for item in items]
    threads_each = numba.get_num_threads() // workers

    def enlist() -> None:
        numba.set_num_threads(threads_each)
        _current.pool = pool

    with ThreadPoolExecutor(workers, initializer=enlist) as pool:
        return list(pool.map(function, items))


def _with_help(
    pool: ThreadPoolExecutor, jobs: deque[tuple[int, Callable[[], _Result]]]
) -> list[_Result]:
    results: dict[int, _Result] = {}

    def work() -> None:
        while True:
            try:
                number, job = jobs.popleft()
            except IndexError:
                return
            results[number] = job()

    helper = pool.submit(work)
    work()
    # Waiting only for a helper that has begun cannot deadlock.
    if not helper.cancel():
        helper.result()
    # A cancelled helper stays in the pool's queue, and must not keep the results alive.
    return [results.pop(number) for number in sorted(results)]


def run_parallel(*jobs: Callable[[], Any]) -> list[Any]:
    """Run independent jobs side by side. The longest should come first."""
    return parallel_map(lambda job: job(), jobs)


def parallel_dict(jobs: Mapping[str, Callable[[], _Result]]) -> dict[str, _Result]:
    """Run independent jobs side by side, and return their results by name."""
    return dict(zip(jobs, run_parallel(*jobs.values()), strict=True))


def by_slabs(formula: Callable[..., Any], *operands: Any) -> NDArray[Any]:
    """Apply a `formula` that treats each voxel by itself, to arrays of one shape and numbers."""
    shape = np.shape(operands[0])
    planes = max(1, _SLAB_VALUES // max(1, int(np.prod(shape[1:]))))

    def compute(start: int) -> Any:
        return formula(
            *(
                operand[start : start + planes] if np.ndim(operand) else operand
                for operand in operands
            )
        )

    first = compute(0)
    result = np.empty(shape, first.dtype)
    result[:planes] = first

    def fill(starts: range) -> None:
        for start in starts:
            result[start : start + planes] = compute(start)

    parallel_map(fill, shares(range(planes, shape[0], planes)))
    return result


def shares(items: range) -> list[range]:
    """Split the items into one run for each thread."""
    length = max(1, -(-len(items) // numba.get_num_threads()))
    return [items[start : start + length] for start in range(0, len(items), length)]
