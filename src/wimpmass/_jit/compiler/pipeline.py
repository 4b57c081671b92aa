"""Which of numba's passes run, and what stands in for the others."""

from __future__ import annotations

import gc
import inspect
from typing import Any

from numba.core import compiler, typed_passes, untyped_passes

from wimpmass._jit.compiler.linking import HotKernelLibrary, KernelLibrary, PieceLibrary
from wimpmass._jit.compiler.lowering import LeanLowering
from wimpmass._jit.compiler.shortcuts import shortcut


class _ShortcutsFirst:
    """numba's typing context, which tries a function's forms one by one, at each of its uses."""

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, kinds: Any, keywords: Any) -> Any:
        if not keywords and (found := shortcut(function, tuple(kinds))):
            return found[0]
        return self._context.resolve_function_type(function, kinds, keywords)


class _Compiler(compiler.Compiler):
    library_class: type

    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        needless = {typed_passes.NopythonRewrites}  # it fuses arithmetic on whole arrays
        if not any(map(inspect.iscode, self.state.func_id.code.co_consts)):
            needless.add(untyped_passes.InlineClosureLikes)
        pipeline.passes = [
            (LeanLowering if step is typed_passes.NativeLowering else step, description)
            for step, description in pipeline.passes
            if step not in needless
        ]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Any) -> Any:
        state, was_collecting = self.state, gc.isenabled()
        state.typingctx = _ShortcutsFirst(state.typingctx)
        state.library = self.library_class(state.targetctx.codegen(), function.__qualname__)
        gc.disable()  # it would spend a tenth of the time searching numba's graphs
        try:
            return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()


COMPILERS = [
    type("Compiler", (_Compiler,), {"library_class": library_class})
    for library_class in (PieceLibrary, HotKernelLibrary, KernelLibrary)
]
