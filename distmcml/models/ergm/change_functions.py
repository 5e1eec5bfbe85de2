"""Change functions that are compiled on their own, and that the kernels call by address.

A function that was passed to a kernel as an argument would have that kernel compiled again, and
never cached. An address is a number like any other, so one set of kernels serves every term.
"""

import math
import threading
from collections.abc import Callable
from typing import Any

import numba
from numba import types
from numba.extending import intrinsic

from distmcml.compiled import kernel
from distmcml.models.ergm.lists import AdjacencyLists

_LISTS = types.NamedTuple(
    [types.int64, types.int64, *[types.int32[::1]] * 5, types.int64[::1]], AdjacencyLists
)
_ARGUMENTS = _LISTS, types.int64, types.int64, types.Array(types.float64, 1, "C", readonly=True)
# Holding the compiled functions keeps their addresses valid.
_COMPILED: dict[Callable[..., float], Any] = {}
_LOCK = threading.Lock()


def address_of(change: Callable[..., float]) -> int:
    """Compile `change(lists, tail, head, codes)`, and return its address in this process.

    It is cached on disk if it is the package's own, since only then are its sources known.
    """
    with _LOCK:
        if change not in _COMPILED:
            if (change.__module__ or "").startswith("distmcml."):
                _COMPILED[change] = kernel(change, _nrt=False, no_cpython_wrapper=True)
            else:
                options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
                _COMPILED[change] = numba.njit(change, error_model="numpy", _nrt=False, **options)
        _COMPILED[change].compile(_ARGUMENTS)
        result = _COMPILED[change].overloads[_ARGUMENTS]
    if (returned := result.signature.return_type) != types.float64:
        raise TypeError(f"A change function must return a float, and this returns {returned}.")
    return result.library.get_pointer_to_function(result.fndesc.llvm_func_name)


@intrinsic
def call_at(_: Any, address: Any, lists: Any, tail: Any, head: Any, codes: Any) -> Any:
    """Call a function that `address_of` compiled. The result is NaN if it raises an error."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        kind = context.call_conv.get_function_type(types.float64, _ARGUMENTS)
        function = builder.inttoptr(args[0], kind.as_pointer())
        status, value = context.call_conv.call_function(
            builder, function, types.float64, _ARGUMENTS, args[1:]
        )
        return builder.select(status.is_error, value.type(math.nan), value)

    return types.float64(types.int64, *_ARGUMENTS), emit
