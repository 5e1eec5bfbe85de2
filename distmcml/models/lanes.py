"""Vectors with one lane per replica, as values inside Numba kernels.

The operations are LLVM's portable vector instructions, so each machine gets the widest registers
that it has and all get the same numbers. A set of lanes is a uint64 with one bit per lane. There
are 64 lanes, or 16 where each needs a word of 32 bits.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic, models, overload, register_model

from distmcml.compiled import INLINE_OPTIONS, inline

LANES = 64
# Eight 64-bit generators give a random byte to each lane.
GENERATORS = 8

_WORD_LANES = 16


class _Vector(types.Type):
    """The Numba type of `count` numbers in one vector."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Vector({dtype}, {count})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    """Represents a `_Vector` as an LLVM vector."""

    def __init__(self, manager: Any, kind: _Vector) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


def _broadcast(context: Any, builder: Any, value: Any, given: Any, kind: _Vector) -> Any:
    if given == kind:
        return value
    empty = ir.Constant(context.get_value_type(kind), ir.Undefined)
    element = context.cast(builder, value, given, kind.dtype)
    first = builder.insert_element(empty, element, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(ir.IntType(32), kind.count)(None))


def _address(context: Any, builder: Any, array: Any, given: Any, kind: _Vector) -> Any:
    data = context.make_array(given)(context, builder, array).data
    return builder.bitcast(data, context.get_value_type(kind).as_pointer())


def _splatting(value: Any, count: int) -> Any:
    kind = _Vector(value, count)
    return kind(value), lambda context, builder, _, args: _broadcast(
        context, builder, args[0], value, kind
    )


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """`value` in every lane."""
    return _splatting(value, LANES)


@intrinsic
def splat_words(_: Any, value: Any) -> Any:
    """The same in 16 lanes."""
    return _splatting(value, _WORD_LANES)


@intrinsic
def choose(_: Any, lanes: Any, inside: Any, outside: Any) -> Any:
    """`inside` in the given lanes, `outside` in the rest."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        chosen = _broadcast(context, builder, args[1], inside, outside)
        bits = builder.trunc(args[0], ir.IntType(outside.count))
        mask = builder.bitcast(bits, ir.VectorType(ir.IntType(1), outside.count))
        return builder.select(mask, chosen, args[2])

    return outside(types.uint64, inside, outside), emit


def _conversion(vector: _Vector, dtype: Any) -> Any:
    kind, name = _Vector(dtype, vector.count), "fpext" if vector.dtype.name[0] == "f" else "uitofp"
    return kind(vector), lambda context, builder, _, args: getattr(builder, name)(
        args[0], context.get_value_type(kind)
    )


@intrinsic
def widen(_: Any, vector: Any) -> Any:
    """Unsigned integers or float32, as float64."""
    return _conversion(vector, types.float64)


@intrinsic
def narrow(_: Any, vector: Any) -> Any:
    """Unsigned integers as float32."""
    return _conversion(vector, types.float32)


@intrinsic
def as_type(_: Any, vector: Any, like: Any) -> Any:
    """In the type of the number `like`. Integers only widen, and must be below 2³¹."""
    kind = _Vector(like, vector.count)
    if isinstance(vector.dtype, types.Float):
        name = "fpext" if like.bitwidth > vector.dtype.bitwidth else "fptrunc"
    else:
        name = "sitofp" if isinstance(like, types.Float) else "zext"
    return kind(vector, like), lambda context, builder, _, args: getattr(builder, name)(
        args[0], context.get_value_type(kind)
    )


@intrinsic
def maximum(_: Any, one: Any, two: Any) -> Any:
    return one(one, two), lambda context, builder, _, args: builder.select(
        builder.fcmp_ordered(">", *args), *args
    )


@intrinsic
def exp_of_negative(_: Any, vector: Any) -> Any:
    """Of float32, to about one rounding error. Below -80 it is that of -80."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        floats, words = args[0].type, ir.VectorType(ir.IntType(32), vector.count)

        def times(value: Any, factor: float) -> Any:
            return builder.fmul(value, floats([factor] * vector.count))

        least, magic = floats([-80.0] * vector.count), floats([1.5 * 2**23 + 127] * vector.count)
        value = builder.select(builder.fcmp_ordered(">", args[0], least), args[0], least)
        # Adding so large a number rounds, and leaves the biased exponent in the lowest bits.
        shifted = builder.fadd(times(value, 1 / math.log(2)), magic)
        halvings = builder.fsub(shifted, magic)
        for part in (355 / 512, math.log(2) - 355 / 512):
            value = builder.fsub(value, times(halvings, part))
        series = floats([1 / 720] * vector.count)
        for order in range(5, -1, -1):
            term = floats([1 / math.factorial(order)] * vector.count)
            series = builder.fadd(builder.fmul(series, value), term)
        power = builder.shl(builder.bitcast(shifted, words), words([23] * vector.count))
        return builder.fmul(series, builder.bitcast(power, floats))

    return vector(vector), emit


@intrinsic
def store(_: Any, array: Any, vector: Any) -> Any:
    """Write `vector` to the start of a contiguous array of its type."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        builder.store(args[1], _address(context, builder, args[0], array, vector), align=4)
        return context.get_dummy_value()

    fits = array.layout == "C" and array.dtype == vector.dtype
    return (types.void(array, vector), emit) if fits else None


def _loading(array: Any, count: int) -> Any:
    kind = _Vector(array.dtype, count)
    return kind(array), lambda context, builder, _, args: builder.load(
        _address(context, builder, args[0], array, kind), align=4
    )


@intrinsic
def load(_: Any, array: Any) -> Any:
    """The first 64 bytes of a contiguous array: a byte for each lane, or the generators' words."""
    return _loading(array, LANES * 8 // array.dtype.bitwidth)


@intrinsic
def load_lanes(_: Any, array: Any) -> Any:
    """The first numbers of a contiguous array, one for each lane."""
    return _loading(array, LANES)


@intrinsic
def load_words(_: Any, array: Any) -> Any:
    """The same for 16 lanes."""
    return _loading(array, _WORD_LANES)


def _reinterpreting(vector: Any, kind: _Vector) -> Any:
    return kind(vector), lambda context, builder, _, args: builder.bitcast(
        args[0], context.get_value_type(kind)
    )


@intrinsic
def _as_lanes(_: Any, words: Any) -> Any:
    return _reinterpreting(words, _Vector(types.uint8, LANES))


@intrinsic
def as_words(_: Any, vector: Any) -> Any:
    """64 bytes, as 16 uint32."""
    return _reinterpreting(vector, _Vector(types.uint32, _WORD_LANES))


def _define(symbol: Any, instruction: Callable[..., Any], compares: bool = False) -> None:
    """Give vectors an operator. A scalar on its right stands for itself in every lane."""

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
            other = _broadcast(context, builder, args[1], right, left)
            return instruction(builder, args[0], other)

        return (types.uint64 if compares else left)(left, right), emit

    @overload(symbol, strict=False, jit_options=INLINE_OPTIONS)
    def _(left: Any, right: Any) -> Any:
        return (lambda left, right: apply(left, right)) if isinstance(left, _Vector) else None


def _add(builder: Any, left: Any, right: Any) -> Any:
    is_integer = isinstance(left.type.element, ir.IntType)
    return builder.add(left, right) if is_integer else builder.fadd(left, right)


def _comparison(symbol: str) -> Callable[..., Any]:
    def emit(builder: Any, left: Any, right: Any) -> Any:
        is_integer = isinstance(left.type.element, ir.IntType)
        flags = (builder.icmp_unsigned if is_integer else builder.fcmp_ordered)(symbol, left, right)
        return builder.zext(builder.bitcast(flags, ir.IntType(left.type.count)), ir.IntType(LANES))

    return emit


_define(operator.add, _add)
_define(operator.sub, ir.IRBuilder.fsub)
_define(operator.truediv, ir.IRBuilder.fdiv)
_define(operator.and_, ir.IRBuilder.and_)
_define(operator.mul, ir.IRBuilder.fmul)
_define(operator.xor, ir.IRBuilder.xor)
_define(operator.lshift, ir.IRBuilder.shl)
_define(operator.rshift, ir.IRBuilder.lshr)
_define(operator.lt, _comparison("<"), compares=True)
_define(operator.eq, _comparison("=="), compares=True)


@inline
def load_random(seeds: Any) -> Any:
    """Generators from a (4, GENERATORS) array of uint64."""
    return (
        load(seeds[0]),
        load(seeds[1]),
        load(seeds[2]),
        load(seeds[3]),
    )


@inline
def save_random(seeds: Any, random: Any) -> None:
    store(seeds[0], random[0])
    store(seeds[1], random[1])
    store(seeds[2], random[2])
    store(seeds[3], random[3])


@inline
def _rotate(words: Any, bits: int) -> Any:
    return (words << bits) ^ (words >> (64 - bits))


@inline
def draw(random: Any) -> Any:
    """A uniform byte in every lane, and the generators' next state (xoshiro256++)."""
    a, b, c, d = random
    output = _rotate(a + d, 23) + a
    c, d = c ^ a, d ^ b
    return _as_lanes(output), (a ^ d, b ^ c, c ^ (b << 17), _rotate(d, 45))
