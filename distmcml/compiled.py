"""How kernels are compiled and cached.

None may use `fastmath`. A helper is optimised again with each caller, and which copy runs depends
on what came from the cache, so any freedom to reorder would give one seed two results.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import numba
from numba.core import event

from distmcml.errors import notice
from distmcml.kernel_cache import CHANGED_NUMBA, KernelCache, source_key
from distmcml.kernel_helpers import HelperCompiler, with_quick_compilation

_HELPER = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "pipeline_class": HelperCompiler}
# For an `overload` that is to be as `inline`.
INLINE_OPTIONS = {"forceinline": True, **_HELPER}


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile `function` on first use, without the GIL, cached on disk where that is possible."""
    function.__qualname__ += f"_{source_key(function.__module__)}"
    # Left unsaid, `_nrt` would be inherited from whichever caller is compiled first.
    options = {"nogil": True, "error_model": "numpy", "_nrt": True, **options}
    compiled = with_quick_compilation(numba.njit(function, no_cfunc_wrapper=True, **options))
    try:
        with suppress(RuntimeError):  # no writable cache folder
            compiled._cache = KernelCache(function)
    except CHANGED_NUMBA:
        _tell_of_no_cache()
    return compiled


@cache
def _tell_of_no_cache() -> None:
    notice(
        f"With Numba {numba.__version__}, compiled kernels cannot be kept, so every job compiles "
        "them again. Upgrade distmcml, or install a Numba that it names."
    )


def helper(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """A function that only kernels call, and that is compiled and cached as part of them."""
    if (function.__module__ or "").startswith("distmcml."):  # a user's may have no file
        function.__qualname__ += f"_{source_key(function.__module__)}"
    options = {"error_model": "numpy", "_nrt": True, **_HELPER, **options}
    return with_quick_compilation(numba.njit(function, **options))


def noalloc(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `helper` that cannot allocate.

    Without Numba's runtime it counts no references, which would cost more than most helpers do. So
    it must not return an array to a `kernel`, which would release it once too often.
    """
    return helper(function, _nrt=False)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `noalloc`, and copied into each place that calls it."""
    return helper(function, _nrt=False, forceinline=True)


class _Compilations(event.Listener):
    """A Numba listener that tells `callback` the module of each function that is compiled."""

    def __init__(self, callback: Callable[[str], None]) -> None:
        self._callback, self._depth = callback, 0

    def on_start(self, started: event.Event) -> None:
        self._depth += 1
        if self._depth == 1:
            self._callback(started.data["dispatcher"].py_func.__module__ or "")

    def on_end(self, _: event.Event) -> None:
        self._depth -= 1


@contextmanager
def on_compilation(callback: Callable[[str], None]) -> Iterator[None]:
    """Call `callback` with the module of each kernel that turns out not to be in the cache."""
    with event.install_listener("numba:compile", _Compilations(callback)):
        yield
