"""Vectors with one lane per replica, as values inside Numba kernels.

The operations are LLVM's portable vector instructions, so each machine gets the widest registers
that it has and all get the same numbers. A set of lanes is a uint64 with one bit per lane.
"""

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

_MASK = ir.VectorType(ir.IntType(1), LANES)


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


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """`value` in every lane."""
    kind = _Vector(value, LANES)
    return kind(value), lambda context, builder, _, args: _broadcast(
        context, builder, args[0], value, kind
    )


@intrinsic
def choose(_: Any, lanes: Any, inside: Any, outside: Any) -> Any:
    """`inside` in the given lanes, `outside` in the rest."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        chosen = _broadcast(context, builder, args[1], inside, outside)
        return builder.select(builder.bitcast(args[0], _MASK), chosen, args[2])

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
def store(_: Any, array: Any, vector: Any) -> Any:
    """Write `vector` to the start of a contiguous array of its type."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        builder.store(args[1], _address(context, builder, args[0], array, vector), align=8)
        return context.get_dummy_value()

    fits = array.layout == "C" and array.dtype == vector.dtype
    return (types.void(array, vector), emit) if fits else None


def _loading(array: Any, count: int) -> Any:
    kind = _Vector(array.dtype, count)
    return kind(array), lambda context, builder, _, args: builder.load(
        _address(context, builder, args[0], array, kind), align=8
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
def _as_lanes(_: Any, words: Any) -> Any:
    kind = _Vector(types.uint8, LANES)
    return kind(words), lambda context, builder, _, args: builder.bitcast(
        args[0], context.get_value_type(kind)
    )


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
    return lambda builder, left, right: builder.bitcast(
        builder.icmp_unsigned(symbol, left, right), ir.IntType(LANES)
    )


_define(operator.add, _add)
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
