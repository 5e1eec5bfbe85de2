"""Holding BLAS to one thread. More would compete with the workers, and sums would vary with
cores."""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

from threadpoolctl import threadpool_limits

_ACCELERATE = "/System/Library/Frameworks/Accelerate.framework/Accelerate"
_SINGLE_THREADED = 1


@cache
def _accelerate() -> Any:
    """Apple's BLAS, which threadpoolctl does not know. It has had a switch since macOS 15."""
    if sys.platform == "darwin":
        with suppress(OSError):
            if hasattr(library := ctypes.CDLL(_ACCELERATE), "BLASSetThreading"):
                return library
    return None


def limit_this_thread() -> None:
    """Accelerate's setting is for one thread, so each worker makes its own."""
    if library := _accelerate():
        library.BLASSetThreading(_SINGLE_THREADED)


def limit_for_good() -> None:
    threadpool_limits(1)
    limit_this_thread()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    before = (library := _accelerate()) and library.BLASGetThreading()
    limit_this_thread()
    try:
        with threadpool_limits(1):
            yield
    finally:
        if library:
            library.BLASSetThreading(before)
