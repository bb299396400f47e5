"""Sums of products in 16-bit integers, of which a processor does four for each one in double precision.

The integers come in pairs, since one instruction multiplies two pairs and adds the products up.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from dcvx._kernels.lanes import FAN, Lanes, pick, spread

LARGEST = 32_000.0  # leaves room for rounding

_LANES, _INDEX = Lanes(FAN), ir.IntType(64)
_SHORTS, _INTS = ir.VectorType(ir.IntType(16), 2 * FAN), ir.VectorType(ir.IntType(32), FAN)
_ROUNDER = 1.5 * 2**52  # in a sum with this, a number's nearest integer is in the lowest bits
_SUMS_IN_REGISTERS = 8


def _start(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    """The address of a pair."""
    data = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(data, _INTS.element.as_pointer()), [offset])


@intrinsic
def store_pairs(_: Any, array: Any, offset: Any, first: Any, second: Any) -> Any:
    """Round two vectors, and store them as FAN pairs, the first of which is pair number `offset`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        sums = [builder.fadd(arg, _LANES.vector([_ROUNDER] * FAN)) for arg in args[2:]]
        wide, narrow = ir.VectorType(_INDEX, FAN), ir.VectorType(_SHORTS.element, FAN)
        shorts = [builder.trunc(builder.bitcast(one, wide), narrow) for one in sums]
        pairs = pick(builder, shorts[0], shorts[1], [lane + side for lane in range(FAN) for side in (0, FAN)])
        address = _start(context, builder, array, *args[:2])
        builder.store(pairs, builder.bitcast(address, _SHORTS.as_pointer()), align=2)

    return types.void(array, types.intp, _LANES, _LANES), emit


@intrinsic
def largest_sums(_: Any, points: Any, branch: Any, weights: Any, offset: Any) -> Any:
    """For each leaf of a branch, the largest sum of products of a point's integers with the weights.

    `points` is (branches, pairs, FAN points, FAN leaves, 2). The weights are every FAN-th pair from `offset` on.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = builder.extract_value(context.make_array(points)(context, builder, args[0]).shape, 1)
        first_point = builder.mul(builder.mul(args[1], pairs), _INDEX(FAN * FAN))
        rows = builder.bitcast(_start(context, builder, points, args[0], first_point), _SHORTS.as_pointer())
        first_weight, largest = _start(context, builder, weights, *args[2:]), _INTS([-(2**31)] * FAN)
        sums = [cgutils.alloca_once(builder, _INTS) for _ in range(_SUMS_IN_REGISTERS)]
        for first in range(0, FAN, _SUMS_IN_REGISTERS):
            for one in sums:
                builder.store(_INTS(None), one)
            with cgutils.for_range(builder, pairs) as loop:
                at = builder.mul(loop.index, _INDEX(FAN))
                weight = spread(builder, builder.load(builder.gep(first_weight, [at]), align=2), _INTS)
                for point, one in enumerate(sums, first):
                    row = builder.load(builder.gep(rows, [builder.add(at, _INDEX(point))]), align=2)
                    products = _pair_products(builder, row, builder.bitcast(weight, _SHORTS))
                    builder.store(builder.add(builder.load(one), products), one)
            for one in map(builder.load, sums):
                largest = builder.select(builder.icmp_signed(">", one, largest), one, largest)
        return builder.sitofp(largest, _LANES.vector)

    return _LANES(points, types.intp, weights, types.intp), emit


def _pair_products(builder: Any, left: Any, right: Any) -> Any:
    """In the form that LLVM turns into one instruction."""
    wide = ir.VectorType(_INTS.element, 2 * FAN)
    products = builder.mul(builder.sext(left, wide), builder.sext(right, wide))
    return builder.add(*(pick(builder, products, products, range(side, 2 * FAN, 2)) for side in range(2)))
