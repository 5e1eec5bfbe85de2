"""How kernels are compiled and cached."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, event, types
from numba.core.dispatcher import Dispatcher
from numba.extending import intrinsic

# Numba's cache notices edits to a kernel's own file only. So a digest of the files that it inlines
# code from goes into the name under which it is cached.
_LANES = str(Path(__file__).parent / "models" / "lanes.py")


def _helper_files(namespace: dict[str, Any], found: set[str]) -> set[str]:
    for value in namespace.values():
        if (
            isinstance(value, Dispatcher)
            and (file := value.py_func.__code__.co_filename) not in found
        ):
            found.add(file)
            _helper_files(value.py_func.__globals__, found)
    return found


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile `function` on first use, without the GIL, cached on disk where that is possible."""
    files = sorted(_helper_files(function.__globals__, {_LANES, __file__}))
    digest = hashlib.sha256(b"".join(Path(file).read_bytes() for file in files))
    function.__qualname__ += f"_{digest.hexdigest()[:8]}"
    # Left unsaid, `_nrt` would be inherited from whichever caller is compiled first.
    options = {"nogil": True, "error_model": "numpy", "_nrt": True, **options}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # no writable cache folder
        return numba.njit(function, **options)


def lean(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """A large helper that is compiled once for all its callers. Like `inline`, it cannot
    allocate."""
    return kernel(function, _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, **options)


def fused(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `lean` helper that may multiply and add in one instruction."""
    return lean(function, fastmath={"contract"})


def summing(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `fused` helper that may reorder its sums, so that they run in vector registers."""
    return lean(function, fastmath={"contract", "reassoc", "nsz"})


def inline(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """A helper that becomes part of the kernels that call it. It cannot allocate.

    Without Numba's runtime it counts no references, which would cost more than most helpers do. So
    it must not return an array to a `kernel`, which would release it once too often.
    """
    # The wrappers for calls from Python would take longer to compile than the helper.
    options |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(function, forceinline=True, error_model="numpy", _nrt=False, **options)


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
    state += np.uint64(0xA0761D6478BD642F)
    return state, _folded_product(state, state ^ np.uint64(0xE7037ED1A0B428DB))


@inline
def to_uniform(bits: Any) -> float:
    """A number in [0, 1), from the upper 53 bits."""
    return np.int64(bits >> np.uint64(11)) * 2.0**-53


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
def keep_rolled(_: Any) -> Any:
    """Stops the loop around it from being unrolled, which only costs where there are few turns."""

    def emit(context: Any, builder: Any, *_: Any) -> Any:
        nothing = ir.InlineAsm(ir.FunctionType(ir.VoidType(), []), "", "", side_effect=True)
        builder.call(nothing, [], attrs=("convergent",))
        return context.get_dummy_value()

    return types.void(), emit


class _FirstCompilation(event.Listener):
    def __init__(self, tell: Callable[[], None]) -> None:
        self._tell: Callable[[], None] | None = tell

    def on_start(self, _: event.Event) -> None:
        tell, self._tell = self._tell, None
        if tell:
            tell()

    def on_end(self, _: event.Event) -> None:
        pass


@contextmanager
def on_first_compilation(tell: Callable[[], None]) -> Iterator[None]:
    """Call `tell` once, if a kernel turns out not to be in the cache."""
    with event.install_listener("numba:compile", _FirstCompilation(tell)):
        yield
