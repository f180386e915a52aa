"""SIMD vectors for numba, written in LLVM's intermediate code.

A vector here has three *parts*, each one of the processor's own: AVX2, AVX-512 or a pair of NEON's.
Four such sums fill twelve registers, which is enough to hide a multiply-add's latency. Each number
in a vector, a *lane*, is computed on its own, so no result depends on the width.

An `intrinsic` is called from compiled code without its first argument. It gets the types of the
others, and returns its signature and a function that builds its code. Indices are flat, into
contiguous arrays, and are not checked.
"""

import math
import mmap
import sys
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

from jcc_dist.jit import VECTOR_BYTES, intrinsic
from jcc_dist.numeric import Array

PARTS = 3
PART_BYTES = VECTOR_BYTES
CACHE_LINE = 64  # bytes
INT = ir.IntType(32)
NO_RESERVE = 0x4000 if sys.platform == "linux" else 0  # mmap.MAP_NORESERVE from Python 3.13 on


def lanes_for(dtype: Any) -> int:
    """How many numbers of a type a vector holds."""
    return PARTS * PART_BYTES // np.dtype(dtype).itemsize


def zeros(shape: tuple[int, ...], dtype: Any) -> Array:
    """An array of zeros that begins on a cache line, and has a vector's room after its end.

    Pages cost memory only once written, so a worker can number all states and hold only some.
    """
    size = math.prod(shape)
    spare = lanes_for(dtype) + CACHE_LINE // 4  # the start moves by at most a line of float32
    try:
        raw = np.zeros(size + spare, dtype)
    except MemoryError:  # the system will not promise so much, so ask for it without a promise
        flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | NO_RESERVE
        raw = np.frombuffer(mmap.mmap(-1, (size + spare) * np.dtype(dtype).itemsize, flags), dtype)
    first = -raw.ctypes.data % CACHE_LINE // raw.itemsize
    return raw[first : first + size].reshape(shape)


def blocks(columns: int, states: int, dtype: Any) -> Array:
    """Zeros for (states, columns), arranged as (blocks, states, lanes): a block is one vector."""
    return zeros((-(-columns // lanes_for(dtype)), states, lanes_for(dtype)), dtype)


class Vector(types.Type):
    """numba's type for a vector, or for fewer of its parts. `width` is the lanes of one part."""

    def __init__(self, dtype: Any, width: int = 0, parts: int = PARTS) -> None:
        self.dtype = dtype
        self.parts = parts
        self.width = width or 8 * PART_BYTES // dtype.bitwidth
        super().__init__(f"Vector({dtype}, {self.width}, {parts})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        part = ir.VectorType(manager.lookup(vector.dtype).get_value_type(), vector.width)
        super().__init__(manager, vector, ir.ArrayType(part, vector.parts))


def _places(context: Any, builder: Any, array: Any, value: Any, index: Any, width: int) -> Any:
    """Pointers to the parts of the vector that begins at an index of an array."""
    data = builder.gep(context.make_array(array)(context, builder, value).data, [index])
    kind = ir.VectorType(context.get_value_type(array.dtype), width).as_pointer()
    return [builder.bitcast(builder.gep(data, [INT(i * width)]), kind) for i in range(PARTS)]


def _repeat(builder: Any, number: Any, width: int) -> Any:
    """One part, with a number in every lane."""
    blank = ir.Constant(ir.VectorType(number.type, width), ir.Undefined)
    zeros = ir.Constant(ir.VectorType(INT, width), None)
    return builder.shuffle_vector(builder.insert_element(blank, number, INT(0)), blank, zeros)


def _llvm(builder: Any, name: str, vector: Vector, *values: Any, **flags: Any) -> Any:
    """Call one of LLVM's own functions on parts."""
    kind = ir.FunctionType(values[0].type, [value.type for value in values])
    name = f"llvm.{name}.v{vector.width}f{vector.dtype.bitwidth}"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values, **flags)


def _by_part(builder: Any, make: Callable[..., Any], *vectors: Any) -> Any:
    """The vector whose parts are `make` of the same parts of some vectors."""
    parts = [cgutils.unpack_tuple(builder, vector) for vector in vectors]
    return cgutils.pack_array(builder, [make(*values) for values in zip(*parts, strict=True)])


@intrinsic
def lanes_of(_: Any, array: Any) -> Any:
    """How many of the array's numbers a vector holds, as a constant."""
    return types.int64(array), lambda *_: ir.IntType(64)(PARTS * Vector(array.dtype).width)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The vector that begins at an index of an array."""
    vector = Vector(array.dtype)
    return vector(array, types.int64), _loader(array, vector)


@intrinsic
def load_like(_: Any, array: Any, index: Any, like: Any) -> Any:
    """`load`, for a vector as wide as `like`."""
    return like(array, types.int64, like), _loader(array, like)


def _loader(array: Any, vector: Vector) -> Callable[..., Any]:
    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        places = _places(context, builder, array, values[0], values[1], vector.width)
        parts = [builder.load(at, align=4) for at in places[: vector.parts]]
        return cgutils.pack_array(builder, parts)

    return build


@intrinsic
def narrow_zeros(_: Any, array: Any, lanes: Any) -> Any:
    """A vector of zeros whose parts have a constant number of `lanes`, of the array's type.

    If only so many lanes of a result are stored, the compiler drops the other parts.
    """
    if not isinstance(lanes, types.IntegerLiteral):
        return None
    vector = Vector(array.dtype, lanes.literal_value)
    return vector(array, lanes), lambda context, *_: context.get_constant_null(vector)


@intrinsic
def load_part(_: Any, array: Any, index: Any) -> Any:
    """The first part of the vector at an index. It serves `store`, `splat` and `fma`."""
    vector = Vector(array.dtype, parts=1)
    return vector(array, types.int64), _loader(array, vector)


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a vector to an array, from an index on."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> None:
        places = _places(context, builder, array, values[0], values[1], vector.width)
        for part, at in zip(cgutils.unpack_tuple(builder, values[2]), places, strict=False):
            builder.store(part, at, align=4)

    return types.void(array, types.int64, vector), build


@intrinsic
def store_first(_: Any, array: Any, index: Any, vector: Any, count: Any) -> Any:
    """Write only the first `count` lanes of a vector. Some processors do that slowly."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> None:
        places = _places(context, builder, array, values[0], values[1], vector.width)
        limit = _repeat(builder, builder.trunc(values[3], INT), vector.width)
        name = f"llvm.masked.store.v{vector.width}f{vector.dtype.bitwidth}.p0"
        for i, part in enumerate(cgutils.unpack_tuple(builder, values[2], PARTS)):
            lanes = ir.Constant(limit.type, list(range(i * vector.width, (i + 1) * vector.width)))
            arguments = [part, places[i], INT(4), builder.icmp_signed("<", lanes, limit)]
            kind = ir.FunctionType(ir.VoidType(), [each.type for each in arguments])
            builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)

    return types.void(array, types.int64, vector, types.int64), build


@intrinsic
def where_greater(_: Any, left: Any, right: Any, if_so: Any, if_not: Any) -> Any:
    """In each lane, `if_so` if left > right, and else `if_not`."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        def choose(a: Any, b: Any, *choices: Any) -> Any:
            return builder.select(builder.fcmp_ordered(">", a, b), *choices)

        return _by_part(builder, choose, *values)

    return if_so(left, right, if_so, if_not), build


@intrinsic
def splat(_: Any, number: Any, like: Any) -> Any:
    """A number in every lane of a vector like another."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        part = _repeat(builder, context.cast(builder, values[0], number, like.dtype), like.width)
        return cgutils.pack_array(builder, [part] * like.parts)

    return like(number, like), build


@intrinsic
def fma(_: Any, number: Any, vector: Any, total: Any) -> Any:
    """The fused multiply-add: number × vector + total."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        w = _repeat(builder, context.cast(builder, values[0], number, vector.dtype), vector.width)
        return _by_part(builder, lambda *v: _llvm(builder, "fmuladd", vector, w, *v), *values[1:])

    return vector(number, vector, total), build


@intrinsic
def rivals(_: Any, best: Any, index: Any, vector: Any) -> Any:
    """Whether the vector is at least `best`, from an index on, in any lane."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        places = _places(context, builder, best, values[0], values[1], vector.width)
        parts = zip(cgutils.unpack_tuple(builder, values[2], PARTS), places, strict=True)
        masks = [builder.fcmp_ordered(">=", new, builder.load(at, align=4)) for new, at in parts]
        bits = builder.bitcast(reduce(builder.or_, masks), ir.IntType(vector.width))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(best, types.int64, vector), build


@intrinsic
def keep_best(_: Any, best: Any, ranks: Any, index: Any, vector: Any, rank: Any) -> Any:
    """Store the vector and its rank where it beats `best`, or equals it with a lower rank."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> None:
        new_rank = _repeat(builder, values[4], vector.width)
        for new, at_best, at_rank in zip(
            cgutils.unpack_tuple(builder, values[3], PARTS),
            _places(context, builder, best, values[0], values[2], vector.width),
            _places(context, builder, ranks, values[1], values[2], vector.width),
            strict=True,
        ):
            old = builder.load(at_best, align=4)
            old_rank = builder.load(at_rank, align=4)
            lower = builder.select(builder.icmp_signed("<", new_rank, old_rank), new_rank, old_rank)
            kept = builder.select(builder.fcmp_ordered("==", new, old), lower, old_rank)
            chosen = builder.select(builder.fcmp_ordered(">", new, old), new_rank, kept)
            # Not a select, which LLVM would turn into a masked store: those are slow on AMD.
            larger = _llvm(builder, "maxnum", vector, new, old, fastmath=("nnan", "nsz"))
            builder.store(larger, at_best, align=4)
            builder.store(chosen, at_rank, align=4)

    return types.void(best, ranks, types.int64, vector, ranks.dtype), build


@intrinsic
def quad_sums(
    _: Any, weight: Any, offset: Any, values: Any, here: Any, first: Any, end: Any
) -> Any:
    """Σ weight[entry, :4] × values[here + offset[entry]] over the entries, in float64.

    Four partial sums, of every fourth entry each, hide the latency of a multiply-add.
    """
    four = ir.VectorType(ir.DoubleType(), 4)
    whole = ir.IntType(64)

    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        weights, offsets, source = (
            context.make_array(kind)(context, builder, array).data
            for kind, array in zip(signature.args, given[:3], strict=False)
        )
        origin, begin, stop = given[3:]
        held = ir.VectorType(context.get_value_type(weight.dtype), 4)
        fused = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(four, [four] * 3), "llvm.fmuladd.v4f64"
        )
        totals = [cgutils.alloca_once_value(builder, ir.Constant(four, None)) for _ in range(4)]

        def add(total: Any, entry: Any) -> None:
            place = builder.gep(builder.bitcast(weights, held.as_pointer()), [entry])
            w = builder.load(place, align=4)
            there = builder.add(
                origin, builder.sext(builder.load(builder.gep(offsets, [entry])), whole)
            )
            v = _repeat(builder, builder.load(builder.gep(source, [there])), 4)
            w = w if held == four else builder.fpext(w, four)
            builder.store(builder.call(fused, [w, v, builder.load(total)]), total)

        tail = builder.sub(stop, builder.and_(builder.sub(stop, begin), whole(3)))
        with cgutils.for_range_slice(builder, begin, tail, whole(4)) as (entry, _):
            for i, total in enumerate(totals):
                add(total, builder.add(entry, whole(i)))
        with cgutils.for_range_slice(builder, tail, stop, whole(1)) as (entry, _):
            add(totals[0], entry)
        summed = reduce(builder.fadd, map(builder.load, totals))
        return cgutils.pack_array(
            builder, [builder.extract_element(summed, INT(i)) for i in range(4)]
        )

    indices = [types.int64] * 3
    return types.UniTuple(types.float64, 4)(weight, offset, values, *indices), build
