"""Run independent jobs at the same time, where much of each is serial."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numba

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def side_by_side(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """Map `function` over `items`, which share the caller's threads."""
    workers = min(len(items), numba.get_num_threads())
    # Numba's fallback scheduler aborts the process if two threads enter it.
    if workers < 2 or numba.threading_layer() == "workqueue":
        return [function(item) for item in items]
    threads_each = numba.get_num_threads() // workers

    def run(item: _Item) -> _Result:
        numba.set_num_threads(threads_each)
        return function(item)

    with ThreadPoolExecutor(workers) as pool:
        return list(pool.map(run, items))
