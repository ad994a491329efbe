"""Instructions that Numba cannot be talked into emitting.

A distance tile is the inner loop of every search. Written out in LLVM's portable vector type it keeps its sums in
registers, so it runs at the pace of a BLAS product. Unlike that product it subtracts before it squares, so nothing
cancels, and a pair's distance does not depend on which other rows are in the batch.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

#: Points in a panel. A panel holds them feature by feature, as an array of features by LANES.
LANES = 16
#: Queries in a tile. Four sums in flight hide the latency of a multiply-add.
TILE_QUERIES = 4

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


def _broadcast(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    single = builder.insert_element(_VECTOR(ir.Undefined), value, _INT32(0))
    return builder.shuffle_vector(single, single, ir.VectorType(_INT32, LANES)(None))


def _vector_at(builder: ir.IRBuilder, data: ir.Value, index: ir.Value) -> ir.Value:
    return builder.bitcast(builder.gep(data, [builder.mul(index, _INT64(LANES))]), _VECTOR.as_pointer())


@intrinsic
def distance_tile(_: Any, queries: Any, rows: Any, panels: Any, panel: Any, limits: Any, out: Any) -> Any:
    """Write squared distances from ``queries[rows]`` to ``panels[panel]`` into `out`, query by query.

    Returns a bit for each entry of `out`, set where it is at most its query's entry in `limits`. `rows` is a tuple of
    TILE_QUERIES integers. All arrays are float32 and C-contiguous.
    """
    if any(array.layout != "C" or array.dtype != types.float32 for array in (queries, panels, limits, out)):
        return None

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        queries, panels, limits, out = (
            context.make_array(signature.args[i])(context, builder, args[i]) for i in (0, 2, 4, 5)
        )
        n_features = builder.extract_value(queries.shape, 1)
        rows = cgutils.unpack_tuple(builder, args[1])
        starts = [builder.gep(queries.data, [builder.mul(row, n_features)]) for row in rows]
        sums = [cgutils.alloca_once_value(builder, _VECTOR(None)) for _ in rows]
        first = builder.mul(args[3], n_features)
        with cgutils.for_range(builder, n_features) as feature:
            points = builder.load(_vector_at(builder, panels.data, builder.add(first, feature.index)), align=4)
            for start, total in zip(starts, sums, strict=True):
                gap = builder.fsub(points, _broadcast(builder, builder.load(builder.gep(start, [feature.index]))))
                square = builder.fmul(gap, gap, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), square, flags=["contract"]), total)
        hits = _INT64(0)
        for place, (row, total) in enumerate(zip(rows, sums, strict=True)):
            squares = builder.load(total)
            builder.store(squares, _vector_at(builder, out.data, _INT64(place)), align=4)
            limit = _broadcast(builder, builder.load(builder.gep(limits.data, [row])))
            near = builder.bitcast(builder.fcmp_ordered("<=", squares, limit), ir.IntType(LANES))
            hits = builder.or_(hits, builder.shl(builder.zext(near, _INT64), _INT64(place * LANES)))
        return hits

    return types.int64(queries, types.UniTuple(types.int64, TILE_QUERIES), panels, types.int64, limits, out), generate


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """Return the position of the lowest set bit of a non-zero integer."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        return builder.cttz(args[0], ir.IntType(1)(1))

    return types.int64(types.int64), generate


@intrinsic
def bits_of(_: Any, value: Any) -> Any:
    """Reinterpret a float32 as an int32. Floats that are not negative keep their order."""
    return types.int32(types.float32), lambda context, builder, signature, args: builder.bitcast(args[0], _INT32)


@intrinsic
def float_of(_: Any, bits: Any) -> Any:
    """Reinterpret an int32 as a float32."""
    return types.float32(types.int32), lambda context, builder, signature, args: builder.bitcast(
        args[0], ir.FloatType()
    )
