"""Run independent jobs at the same time, where much of each is serial."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numba

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def side_by_side(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """Map `function` over `items`, which share the caller's threads."""
    threads_each = numba.get_num_threads() // max(len(items), 1)
    # Numba's fallback scheduler aborts the process if two threads enter it.
    if len(items) < 2 or threads_each < 1 or numba.threading_layer() == "workqueue":
        return [function(item) for item in items]

    def run(item: _Item) -> _Result:
        numba.set_num_threads(threads_each)
        return function(item)

    with ThreadPoolExecutor(len(items)) as pool:
        return list(pool.map(run, items))
