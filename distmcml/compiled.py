"""How kernels are compiled and cached.

None may use `fastmath`. A helper is optimised again with each caller, and which copy runs depends
on what came from the cache, so any freedom to reorder would give one seed two results.
"""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.core.dispatcher import Dispatcher

# Numba's cache notices edits to a kernel's own file only. So a digest of the files that it inlines
# code from goes into the name under which it is cached.
# Intrinsics cannot be traced to their files, so those always count.
_ALWAYS = [str(Path(__file__).parent / name) for name in ("intrinsics.py", "models/lanes.py")]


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
    files = sorted(_helper_files(function.__globals__, {*_ALWAYS, __file__}))
    digest = hashlib.sha256(b"".join(Path(file).read_bytes() for file in files))
    function.__qualname__ += f"_{digest.hexdigest()[:8]}"
    # Left unsaid, `_nrt` would be inherited from whichever caller is compiled first.
    options = {"nogil": True, "error_model": "numpy", "_nrt": True, **options}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # no writable cache folder
        return numba.njit(function, **options)


def cache_folder() -> str | None:
    """Where the kernels' caches lie, each in a folder of its own; None if none can be written."""
    try:
        own = Path(numba.njit(_helper_files, cache=True).stats.cache_path)
    except RuntimeError:
        return None
    return str(own.parent)


def lean(function: Callable[..., Any]) -> Callable[..., Any]:
    """A large helper that is compiled once for all its callers. Like `inline`, it cannot
    allocate."""
    return kernel(function, _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """A helper that becomes part of the kernels that call it. It cannot allocate.

    Without Numba's runtime it counts no references, which would cost more than most helpers do. So
    it must not return an array to a `kernel`, which would release it once too often.
    """
    # The wrappers for calls from Python would take longer to compile than the helper.
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(function, forceinline=True, error_model="numpy", _nrt=False, **options)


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
