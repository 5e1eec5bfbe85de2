"""How kernels are compiled and cached."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, event, types
from numba.extending import intrinsic

# Numba's cache notices edits to a kernel's own file only. The lane operations are inlined from
# another one, so its digest goes into the name under which a kernel is cached.
_LANES_DIGEST = hashlib.sha256(
    (Path(__file__).parent / "models" / "lanes.py").read_bytes()
).hexdigest()[:8]


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on first use, without the GIL, cached on disk where that is possible."""
    function.__qualname__ += f"_{_LANES_DIGEST}"
    try:
        return numba.njit(function, nogil=True, cache=True, error_model="numpy")
    except RuntimeError:  # no writable cache folder
        return numba.njit(function, nogil=True, error_model="numpy")


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """A helper that becomes part of the kernels that call it. It cannot allocate.

    Without Numba's runtime it counts no references, which would cost more than most helpers do.
    """
    return numba.njit(function, forceinline=True, error_model="numpy", _nrt=False)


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
