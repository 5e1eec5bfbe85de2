"""Helpers of kernels, compiled with less work than Numba would give them.

Numba optimises each helper and makes machine code of it, and then does both again in every caller.
It also compiles a helper anew for each constant that it is given. Neither is of use to a function
that only kernels call. Numba has no options for this, so some of its own methods are overridden; a
release without them compiles in its usual way.
"""

import gc
from typing import Any

import llvmlite.binding as llvm
from numba.core import codegen, compiler
from numba.core.types import containers, scalars

_NEEDED = "_optimize_final_module", "_get_module_for_linking"
_Library: Any = getattr(codegen, "JITCodeLibrary", object)


class _LinkedOnly(_Library):
    """Code that is kept for linking into callers, and is never run by itself."""

    _final_module: Any

    def _optimize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # it is remembered
        self._finalized = False
        # Numba writes the address of the function's environment to a global variable.
        whole = self._final_module
        kept = (str(each) for each in whole.global_variables if each.linkage == llvm.Linkage.common)
        self._final_module = llvm.parse_assembly("\n".join(kept))
        self._final_module.triple, self._final_module.data_layout = whole.triple, whole.data_layout


class HelperCompiler(compiler.Compiler):
    """Numba's pipeline, with a library that is only linked."""

    def compile_extra(self, function: Any) -> Any:
        if all(hasattr(_Library, name) for name in _NEEDED):
            self.state.library = _LinkedOnly(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


def with_quick_compilation(dispatcher: Any) -> Any:
    """Give each constant argument its plain type; LLVM folds it once the helper is inlined. And
    collect no garbage meanwhile, which would go through the compiler's objects again and again."""
    if not hasattr(dispatcher, "get_call_template"):
        return dispatcher
    template, compile_one = dispatcher.get_call_template, dispatcher.compile

    def compile_uninterrupted(signature: Any) -> Any:
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            return compile_one(signature)
        finally:
            if was_enabled:
                gc.enable()

    dispatcher.get_call_template = lambda args, kws: template(tuple(map(_plain, args)), kws)
    dispatcher.compile = compile_uninterrupted
    return dispatcher


def _plain(kind: Any) -> Any:
    if isinstance(kind, containers.Tuple):
        return containers.Tuple([_plain(each) for each in kind])
    return (
        kind.literal_type
        if isinstance(kind, scalars.IntegerLiteral | scalars.BooleanLiteral)
        else kind
    )
