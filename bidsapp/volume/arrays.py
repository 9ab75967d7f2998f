"""Array types and the compiler settings that all kernels share."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Mask = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])

# NaN and infinity keep their meaning; the rest of fast-math lets loops vectorise.
_OPTIONS: dict[str, Any] = {
    "cache": True,
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "arcp", "nsz"},
}


# A `prange` index is unsigned, and numba turns its sum with a signed integer into a float.
signed = cast(Callable[[int], int], np.int64)


def parallel_kernel(function: _Function) -> _Function:
    """Compile a loop nest whose outer ``prange`` iterations write to disjoint memory.

    Kernels never reduce across that loop, so results do not depend on the thread count.
    """
    return cast(_Function, numba.njit(parallel=True, **_OPTIONS)(function))


def serial_kernel(function: _Function) -> _Function:
    """Compile a function that runs on one thread, or that a parallel kernel calls."""
    return cast(_Function, numba.njit(**_OPTIONS)(function))


def as_float32(values: Array) -> Array:
    """Give kernels one type and memory order, so that each compiles once."""
    return np.require(values, np.float32, ["C", "W"])
