"""Array types and the compiler settings that all kernels share."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from bidsapp.compute.kernel_cache import cached_kernel
from bidsapp.compute.threads import parallel_map, shares

Array = NDArray[Any]
Mask = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])

# No fast-math: a kernel that others call exists in several copies, each optimised on its own, and
# which copy runs depends on what was compiled and what came from the cache. They must round alike.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_TRANSPOSED_AT_ONCE = 2**19

# A `prange` index is unsigned, and numba turns its sum with a signed integer into a float.
signed = cast(Callable[[Any], int], np.int64)


def parallel_kernel(function: _Function) -> _Function:
    """Compile a loop nest whose outer ``prange`` iterations write to disjoint memory.

    Kernels never reduce across that loop, so results do not depend on the thread count.
    """
    return cast(_Function, cached_kernel(function, _OPTIONS | {"parallel": True}))


def serial_kernel(function: _Function) -> _Function:
    """Compile a function that runs on one thread, or that a parallel kernel calls."""
    return cast(_Function, cached_kernel(function, _OPTIONS))


def as_float32(values: Array) -> Array:
    """Give kernels one type and memory order, so that each compiles once."""
    return in_c_order(values, np.float32)


def in_c_order(values: Array, dtype: Any = None) -> Array:
    """Give a writable array in C order, which is a copy only if it must be."""
    values = np.asarray(values)
    innermost = int(np.abs(values.strides).argmin()) if values.ndim == 3 else 2
    if innermost == 2 or values.size < _TRANSPOSED_AT_ONCE or values.flags.c_contiguous:
        return np.require(values, dtype, ["C", "W"])
    # numpy would fetch each value from another part of the memory. A plane fits in the cache.
    result = np.empty(values.shape, dtype or values.dtype)
    source, target = (np.moveaxis(array, 1 - innermost, 0) for array in (values, result))

    def copy(planes: range) -> None:
        for plane in planes:
            target[plane] = source[plane].copy("K")

    parallel_map(copy, shares(range(len(source))))
    return result
