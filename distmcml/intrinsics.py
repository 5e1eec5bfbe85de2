"""What kernels need and Numba lacks: quick random bits, sums in a fixed order, and hints."""

import sys
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.types import misc
from numba.extending import intrinsic

from distmcml.compiled import inline

_MADV_HUGEPAGE, _LARGEST_PAGE = 14, 2**16
_QUICK_STRIDE = np.uint64(0xA0761D6478BD642F)


@inline
def random_bits(state: Any) -> tuple[Any, Any]:
    """SplitMix64: the next state, and 64 random bits."""
    state += np.uint64(0x9E3779B97F4A7C15)
    bits = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state, bits ^ (bits >> np.uint64(31))


@intrinsic
def _folded_product(_: Any, one: Any, two: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        wide, word = ir.IntType(128), ir.IntType(64)
        product = builder.mul(*(builder.zext(value, wide) for value in args))
        return builder.trunc(builder.xor(product, builder.lshr(product, wide(64))), word)

    return types.uint64(types.uint64, types.uint64), emit


@inline
def quick_bits(state: Any) -> tuple[Any, Any]:
    """Wang Yi's wyrand: as `random_bits`, in a third of the instructions."""
    state += _QUICK_STRIDE
    return state, _folded_product(state, state ^ np.uint64(0xE7037ED1A0B428DB))


@inline
def later_bits(state: Any, calls: int) -> Any:
    """What `quick_bits` will give after so many more calls."""
    return quick_bits(state + np.uint64(calls) * _QUICK_STRIDE)[1]


@inline
def to_uniform(bits: Any) -> float:
    """A number in [0, 1), from the upper 53 bits."""
    return np.int64(bits >> np.uint64(11)) * 2.0**-53


def _multiply_add(builder: Any, *args: Any) -> Any:
    kind = args[0].type
    is_vector = isinstance(kind, ir.VectorType)
    name = f"v{kind.count}f64" if is_vector else kind.intrinsic_name
    signature = ir.FunctionType(kind, [kind] * 3)
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.fmuladd.{name}")
    return builder.call(function, args)


@intrinsic
def multiply_add(_: Any, one: Any, two: Any, plus: Any) -> Any:
    """`one * two + plus`, in one instruction on machines that have it."""
    if not (one == two == plus and isinstance(one, types.Float)):
        return None
    return one(one, two, plus), lambda context, builder, _, args: _multiply_add(builder, *args)


@intrinsic
def dot(_: Any, one: Any, two: Any) -> Any:
    """In vector registers, and yet in a fixed order. The length must be a multiple of 16."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        width, index = 16, ir.IntType(32)
        kind = ir.VectorType(ir.DoubleType(), width)
        arrays = [
            context.make_array(given)(context, builder, array)
            for given, array in zip(signature.args, args, strict=True)
        ]
        starts = [builder.bitcast(array.data, kind.as_pointer()) for array in arrays]
        sums = cgutils.alloca_once(builder, kind)
        builder.store(kind(None), sums)
        turns = builder.udiv(arrays[0].nitems, arrays[0].nitems.type(width))
        with cgutils.for_range(builder, turns) as loop:
            pair = [builder.load(builder.gep(start, [loop.index]), align=8) for start in starts]
            builder.store(_multiply_add(builder, *pair, builder.load(sums)), sums)
        total = builder.load(sums)
        while width := width // 2:
            places = ir.VectorType(index, width)
            halves = [places(list(range(first, first + width))) for first in (0, width)]
            total = builder.fadd(*(builder.shuffle_vector(total, total, half) for half in halves))
        return builder.extract_element(total, index(0))

    fits = all(
        (array.layout, array.ndim, array.dtype) == ("C", 1, types.float64) for array in (one, two)
    )
    return (types.float64(one, two), emit) if fits else None


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to load `array[index]` into the cache. An index out of range does no harm."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        place = builder.gep(data, [context.cast(builder, args[1], index, types.intp)])
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_reading, every_level, data_cache = word(0), word(3), word(1)
        place = builder.bitcast(place, cgutils.voidptr_t)
        builder.call(function, [place, for_reading, every_level, data_cache])
        return context.get_dummy_value()

    return types.void(array, index), emit


@intrinsic
def use_huge_pages(_: Any, array: Any) -> Any:
    """Ask Linux for them, as NumPy does for its own large arrays and Numba does not. Random access
    then misses the table of pages far less often."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        if sys.platform == "linux":
            made, long = context.make_array(array)(context, builder, args[0]), ir.IntType(64)
            start = builder.and_(builder.ptrtoint(made.data, long), long(-_LARGEST_PAGE))
            start = builder.add(start, long(_LARGEST_PAGE))
            size = builder.sub(builder.mul(made.nitems, made.itemsize), long(2 * _LARGEST_PAGE))
            with builder.if_then(builder.icmp_signed(">", size, long(2**22))):
                kind = ir.FunctionType(ir.IntType(32), [long, long, ir.IntType(32)])
                function = cgutils.get_or_insert_function(builder.module, kind, "madvise")
                builder.call(function, [start, size, ir.IntType(32)(_MADV_HUGEPAGE)])
        return context.get_dummy_value()

    return types.void(array), emit


@intrinsic
def keep_rolled(_: Any) -> Any:
    """Stops the loop around it from being unrolled, which only costs where there are few turns."""

    def emit(context: Any, builder: Any, *_: Any) -> Any:
        nothing = ir.InlineAsm(ir.FunctionType(ir.VoidType(), []), "", "", side_effect=True)
        builder.call(nothing, [], attrs=("convergent",))
        return context.get_dummy_value()

    return types.void(), emit


@intrinsic
def pointer_to(_: Any, array: Any) -> Any:
    """To its first item. LLVM can vectorise over rows that are a constant distance apart in it."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return misc.CPointer(array.dtype)(array), emit


@intrinsic
def address_of(_: Any, function: Any, arguments: Any) -> Any:
    """That of a `noalloc` helper which returns nothing, compiled for such a tuple of arguments."""

    def emit(context: Any, builder: Any, *_: Any) -> Any:
        function.dispatcher.compile(tuple(arguments))
        compiled = function.dispatcher.overloads[tuple(arguments)]
        context.add_linking_libs([compiled.library])
        declared = context.declare_function(builder.module, compiled.fndesc)
        return builder.ptrtoint(declared, ir.IntType(64))

    return types.int64(function, arguments), emit


@intrinsic
def call_address(_: Any, address: Any, arguments: Any) -> Any:
    """Call what `address_of` found. Arguments that hold no data, such as empty tuples, may be left
    out. So one compiled caller serves any number of such functions."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        kind = context.call_conv.get_function_type(types.none, tuple(arguments))
        function = builder.inttoptr(args[0], kind.as_pointer())
        values = cgutils.unpack_tuple(builder, args[1])
        context.call_conv.call_function(builder, function, types.none, tuple(arguments), values)
        return context.get_dummy_value()

    return types.void(address, arguments), emit
