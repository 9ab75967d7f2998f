"""For other kernels: two things that processors can do and numba's Python cannot say.

They are written in LLVM's own terms, which it translates for any processor. Without the wide sums,
segmenting a head of 1 mm takes 24 % more processor time. Without prefetching, its cortex takes
12 % more: 10 in the march of the distance front, and 2 in collapsing edges.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bidsapp.compute.arrays import Array, serial_kernel

# Several registers wide, so that one addition need not wait for the last
_LANES = 32


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index])


def _fetch_code(_: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = builder.bitcast(_address(context, builder, array, *values), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        # For reading, into the nearest cache, as data
        builder.call(function, [address, *map(cgutils.int32_t, (0, 3, 1))])

    return types.void(array, types.int64), build


def _sum_code(
    _: Any, source: Any, start: Any, offsets: Any, weights: Any, target: Any, place: Any
) -> Any:
    if any(kind.dtype != types.float32 or kind.layout != "C" for kind in (source, weights, target)):
        return None

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        lanes = ir.VectorType(ir.FloatType(), _LANES)

        def at(argument: int, index: Any) -> Any:
            return _address(context, builder, signature.args[argument], values[argument], index)

        total = cgutils.alloca_once_value(builder, ir.Constant(lanes, None))
        count = context.make_array(weights)(context, builder, values[3]).nitems
        with cgutils.for_range(builder, count) as tap:
            first = at(0, builder.add(values[1], builder.load(at(2, tap.index))))
            run = builder.load(builder.bitcast(first, lanes.as_pointer()), align=4)
            weight = builder.insert_element(run, builder.load(at(3, tap.index)), cgutils.int32_t(0))
            everywhere = ir.Constant(ir.VectorType(cgutils.int32_t, _LANES), None)
            weighted = builder.fmul(builder.shuffle_vector(weight, weight, everywhere), run)
            builder.store(builder.fadd(builder.load(total), weighted), total)
        place = builder.bitcast(at(4, values[5]), lanes.as_pointer())
        builder.store(builder.load(total), place, align=4)

    return types.void(source, types.int64, offsets, weights, target, types.int64), build


_fetch, _sum_lanes = intrinsic(_fetch_code), intrinsic(_sum_code)


@serial_kernel
def prefetch(array: Array, index: int) -> None:
    """Start to load a flat index into the cache, without waiting. Any index is harmless."""
    _fetch(array, index)


@serial_kernel
def weighted_sums(
    source: Array, start: int, offsets: Array, weights: Array, target: Array, place: int, count: int
) -> None:
    """Set ``target[place + n] = sum(weights * source[start + n + offsets])`` for n < `count`.

    `offsets` are int64, and the other arrays flat float32 that do not overlap.
    """
    if count >= _LANES:
        for n in range(0, count, _LANES):
            # The last run overlaps the one before.
            first = min(n, count - _LANES)
            _sum_lanes(source, start + first, offsets, weights, target, place + first)
        return
    for n in range(count):
        total = np.float32(0)
        for tap in range(weights.size):
            total += weights[tap] * source[start + n + offsets[tap]]
        target[place + n] = total
