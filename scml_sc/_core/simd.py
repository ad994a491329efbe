"""The hottest loops, written with LLVM's portable vector type because Numba does not vectorise them.

`distance_tile` is the inner loop of every neighbour search. It keeps its sums in registers, so it is as fast as a BLAS
product. Unlike that product it subtracts before it squares, so there is no cancellation, and a distance does not depend
on the other rows in the batch. `plane_springs` sums the attraction on a point in 2D, in 40% of the time of a plain
loop.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from llvmlite import binding, ir
from numba import extending, types
from numba.core import cgutils

# Callers omit an intrinsic's first argument, which a type annotation cannot express.
intrinsic: Any = extending.intrinsic

#: Number of values in a vector. A "panel" holds this many points, as an array of features by LANES.
LANES = 16
#: Number of queries and of panels in a tile. Eight independent sums hide the latency of a multiply-add.
TILE_QUERIES, TILE_PANELS = 4, 2
#: Number of 64-bit keys in a vector.
KEY_LANES = 8

_FLOAT, _INT32, _INT64 = ir.FloatType(), ir.IntType(32), ir.IntType(64)
_VECTOR = ir.VectorType(_FLOAT, LANES)
_FUSE = ["contract"]
_APPROXIMATE = ["contract", "arcp", "afn", "reassoc", "nsz"]


def _broadcast(builder: ir.IRBuilder, value: ir.Value, lanes: int = LANES) -> ir.Value:
    single = builder.insert_element(ir.VectorType(value.type, lanes)(ir.Undefined), value, _INT32(0))
    return builder.shuffle_vector(single, single, ir.VectorType(_INT32, lanes)(None))


def _vector_at(builder: ir.IRBuilder, data: ir.Value, index: ir.Value, vector: ir.VectorType = _VECTOR) -> ir.Value:
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


@dataclass(frozen=True)
class _Lanes:
    """A vector of floats whose operators emit instructions, so that the loops below read as formulas."""

    builder: ir.IRBuilder
    value: ir.Value

    def __add__(self, other: _Lanes) -> _Lanes:
        return _Lanes(self.builder, self.builder.fadd(self.value, other.value, flags=_FUSE))

    def __sub__(self, other: _Lanes) -> _Lanes:
        return _Lanes(self.builder, self.builder.fsub(self.value, other.value, flags=_FUSE))

    def __mul__(self, other: _Lanes) -> _Lanes:
        return _Lanes(self.builder, self.builder.fmul(self.value, other.value, flags=_FUSE))

    def __truediv__(self, other: _Lanes) -> _Lanes:
        return _Lanes(self.builder, self.builder.fdiv(self.value, other.value))

    def total(self) -> ir.Value:
        vector = self.value.type
        signature, name = ir.FunctionType(_FLOAT, [_FLOAT, vector]), f"llvm.vector.reduce.fadd.v{vector.count}f32"
        function = cgutils.get_or_insert_function(self.builder.module, signature, name)
        return self.builder.call(function, [_FLOAT(0), self.value], fastmath=_APPROXIMATE)


class _Sum:
    """A running sum of vectors, which the optimiser keeps in a register."""

    def __init__(self, builder: ir.IRBuilder, vector: ir.VectorType = _VECTOR) -> None:
        self._builder, self._slot = builder, cgutils.alloca_once_value(builder, vector(None))

    def add(self, term: _Lanes) -> None:
        self._builder.store((self.read() + term).value, self._slot)

    def read(self) -> _Lanes:
        return _Lanes(self._builder, self._builder.load(self._slot))


def _has_wide_registers() -> bool:
    """Return True if a register of the processor holds LANES values."""
    return bool(binding.get_host_cpu_features().get("avx512f"))


def _are_contiguous(dtype: types.Type, *arrays: types.Array) -> bool:
    return all(array.layout == "C" and array.dtype == dtype for array in arrays)


@intrinsic
def distance_tile(_: Any, queries: Any, panels: Any, limits: Any, out: Any, rows: Any, chosen: Any) -> Any:
    """Write squared distances from ``queries[rows]`` to ``panels[chosen]`` into `out`, by panel and then by query.

    Returns a mask for each panel, whose bits are set where a distance is at most its query's entry in `limits`.
    `rows` is a tuple of TILE_QUERIES integers, and `chosen` one of TILE_PANELS.
    """

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        queries, panels, limits, out = (
            context.make_array(signature.args[i])(context, builder, args[i]) for i in range(4)
        )
        rows, n_features = cgutils.unpack_tuple(builder, args[4]), builder.extract_value(queries.shape, 1)
        starts = [builder.gep(queries.data, [builder.mul(row, n_features)]) for row in rows]
        firsts = [builder.mul(panel, n_features) for panel in cgutils.unpack_tuple(builder, args[5])]
        sums = [[_Sum(builder) for _ in rows] for _ in firsts]
        for together in [range(TILE_PANELS)] if _has_wide_registers() else [[panel] for panel in range(TILE_PANELS)]:
            with cgutils.for_range(builder, n_features) as feature:
                values = [_broadcast(builder, builder.load(builder.gep(start, [feature.index]))) for start in starts]
                for panel in together:
                    offset = builder.mul(builder.add(firsts[panel], feature.index), _INT64(LANES))
                    points = _Lanes(builder, builder.load(_vector_at(builder, panels.data, offset), align=4))
                    for value, total in zip(values, sums[panel], strict=True):
                        gap = points - _Lanes(builder, value)
                        total.add(gap * gap)
        masks = [_INT64(0) for _ in firsts]
        for place, row in enumerate(rows):
            limit = _broadcast(builder, builder.load(builder.gep(limits.data, [row])))
            for panel, totals in enumerate(sums):
                squares, offset = totals[place].read().value, _INT64((panel * TILE_QUERIES + place) * LANES)
                builder.store(squares, _vector_at(builder, out.data, offset), align=4)
                near = builder.bitcast(builder.fcmp_ordered("<=", squares, limit), ir.IntType(LANES))
                masks[panel] = builder.or_(masks[panel], builder.shl(builder.zext(near, _INT64), _INT64(place * LANES)))
        return context.make_tuple(builder, signature.return_type, masks)

    if not _are_contiguous(types.float32, queries, panels, limits, out):
        return None
    of_queries, of_panels = (types.UniTuple(types.int64, size) for size in (TILE_QUERIES, TILE_PANELS))
    return of_panels(queries, panels, limits, out, of_queries, of_panels), generate


@intrinsic
def insert_key(_: Any, keys: Any, row: Any, key: Any) -> Any:
    """Insert a non-negative key into a sorted row, whose length is a multiple of KEY_LANES, and drop its largest."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> None:
        keys, kind = context.make_array(signature.args[0])(context, builder, args[0]), ir.VectorType(_INT64, KEY_LANES)
        width, key = builder.extract_value(keys.shape, 1), _broadcast(builder, args[2], KEY_LANES)
        first, earlier = builder.mul(args[1], width), cgutils.alloca_once_value(builder, kind(None))
        shift = ir.VectorType(_INT32, KEY_LANES)(list(range(KEY_LANES - 1, 2 * KEY_LANES - 1)))
        with cgutils.for_range_slice(builder, first, builder.add(first, width), _INT64(KEY_LANES)) as (start, _):
            address = builder.bitcast(builder.gep(keys.data, [start]), kind.as_pointer())
            old = builder.load(address, align=8)
            before = builder.shuffle_vector(builder.load(earlier), old, shift)
            builder.store(old, earlier)
            # max(before, min(old, key)). The other way round, LLVM emits a masked store, which is slow on Zen 3.
            new = builder.select(builder.icmp_signed("<", old, key), old, key)
            builder.store(builder.select(builder.icmp_signed(">", before, new), before, new), address, align=8)

    return (types.void(keys, types.int64, types.int64), generate) if _are_contiguous(types.int64, keys) else None


@intrinsic
def plane_springs(_: Any, layout: Any, indices: Any, weights: Any, first: Any, last: Any, constants: Any) -> Any:
    """Sum the edges from `first` to `last`, and return the force along x and y and the total spring stiffness.

    `constants` is ``(x, y, 1 / core², 1 / min_dist², push)``, as in `descent.forces`. The graph must have at least
    LANES edges.
    """

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        layout, indices, weights = (context.make_array(signature.args[i])(context, builder, args[i]) for i in range(3))
        lanes = LANES if _has_wide_registers() else LANES // 2  # more would not fit in the registers
        vector, integers = ir.VectorType(_FLOAT, lanes), ir.VectorType(_INT32, lanes)
        x, y, per_core, per_min_dist, push = (
            _Lanes(builder, _broadcast(builder, c, lanes)) for c in cgutils.unpack_tuple(builder, args[5])
        )
        positions = builder.bitcast(layout.data, _INT64.as_pointer())  # one load fetches both coordinates
        latest, sums = builder.sub(indices.nitems, _INT64(lanes)), [_Sum(builder, vector) for _ in range(3)]
        with cgutils.for_range_slice(builder, args[3], args[4], _INT64(lanes)) as (edge, _):
            window = builder.select(builder.icmp_signed("<", edge, latest), edge, latest)  # never read past the end
            pairs = ir.VectorType(_INT64, lanes)(ir.Undefined)
            for lane in range(lanes):
                other = builder.load(builder.gep(indices.data, [builder.add(window, _INT64(lane))]))
                position = builder.load(builder.gep(positions, [builder.zext(other, _INT64)]), align=4)
                pairs = builder.insert_element(pairs, position, _INT32(lane))
            pairs = builder.bitcast(pairs, ir.VectorType(_FLOAT, 2 * lanes))
            dx, dy = (
                _Lanes(builder, builder.shuffle_vector(pairs, pairs, integers(list(range(dim, 2 * lanes, 2))))) - own
                for dim, own in enumerate((x, y))
            )
            weight = _Lanes(builder, builder.load(_vector_at(builder, weights.data, window, vector), align=4))
            square, one = dx * dx + dy * dy, _Lanes(builder, vector([1.0] * lanes))
            pull = weight / (square * per_core + one)
            spring = pull - push / (square * per_min_dist + one)
            # As unsigned numbers, the lanes before `edge` are as far out of range as those from `last` on.
            shift, count = (
                _broadcast(builder, builder.trunc(builder.sub(e, edge), _INT32), lanes) for e in (window, args[4])
            )
            inside = builder.icmp_unsigned("<", builder.add(integers(list(range(lanes))), shift), count)
            spring, pull = (_Lanes(builder, builder.select(inside, v.value, vector(None))) for v in (spring, pull))
            for total, term in zip(sums, (spring * dx, spring * dy, pull), strict=True):
                total.add(term)
        return context.make_tuple(builder, signature.return_type, [total.read().total() for total in sums])

    if not (_are_contiguous(types.float32, layout, weights) and _are_contiguous(types.int32, indices)):
        return None
    arguments = layout, indices, weights, types.int64, types.int64, types.UniTuple(types.float32, 5)
    return types.UniTuple(types.float32, 3)(*arguments), generate


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """Return the position of the lowest set bit of a non-zero integer."""
    return types.int64(types.int64), lambda _, builder, __, args: builder.cttz(args[0], ir.IntType(1)(1))


@intrinsic
def bits_of(_: Any, value: Any) -> Any:
    """Reinterpret a float32 as an int32. Non-negative floats keep their order."""
    return types.int32(types.float32), lambda _, builder, __, args: builder.bitcast(args[0], _INT32)


@intrinsic
def float_of(_: Any, bits: Any) -> Any:
    """Reinterpret an int32 as a float32."""
    return types.float32(types.int32), lambda _, builder, __, args: builder.bitcast(args[0], _FLOAT)


@intrinsic
def prefetch(_: Any, array: Any, position: Any) -> Any:
    """Hint that an entry of a vector will soon be read. A position out of range does no harm."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INT32(0), _INT32(3), _INT32(1)])  # to read, into all caches, as data

    return types.void(array, types.int64), generate
