"""A job's largest kernel is compiled in a second process, while the first compiles the others.

Numba compiles one function at a time in a process. The two share the cache on disk. If the second
fails, the first compiles that kernel too.
"""

import atexit
import os
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from distmcml.cores import usable_cores
from distmcml.kernel_cache import KernelCache

# Set in the processes that compile, so that they start no more.
COMPILER_VARIABLE = "DISTMCML_IS_COMPILER"
_seen: set[Callable[[], None]] = set()


def start_compiler(function: Callable[[], None], errors: int) -> "subprocess.Popen[bytes]":
    """Call a function of this package in a new process, with `errors` for its standard error."""
    # Python would take a second to free the compiler's objects at its exit.
    code = f"import os, {function.__module__} as own; own.{function.__name__}(); os._exit(0)"
    paths = os.pathsep.join(map(os.path.abspath, sys.path))
    return subprocess.Popen(
        [sys.executable, "-P", "-c", code],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=errors,
        env={**os.environ, COMPILER_VARIABLE: "1", "PYTHONPATH": paths},
    )


def _end(process: "subprocess.Popen[bytes]") -> None:
    process.kill()
    process.wait()


def compile_ahead(kernel: Any, use: Callable[[], None]) -> None:
    """If `kernel` is not in the cache, have another process `use` it. Its first call then waits."""
    if use in _seen or COMPILER_VARIABLE in os.environ or getattr(sys, "frozen", False):
        return
    _seen.add(use)
    cache = getattr(kernel, "_cache", None)
    if isinstance(cache, KernelCache) and usable_cores() > 1 and cache.is_empty():
        with suppress(OSError):
            process = start_compiler(use, subprocess.DEVNULL)
            cache.before_loading = process.wait
            atexit.register(_end, process)
