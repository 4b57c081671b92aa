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
        # The one is repeated by later passes, and the other fuses arithmetic on whole arrays.
        needless = {untyped_passes.IRProcessing, typed_passes.NopythonRewrites}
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
                if not gc.get_freeze_count():  # the graphs join the old objects, unsearched
                    gc.freeze()
                    gc.unfreeze()
                gc.enable()

    # Python keeps its frames in blocks of 16 kB, and asks the system for a block whenever a call
    # passes the end of one, which numba's deep calls do all the time. A frame of half a megabyte
    # opens a block of twice that.
    compile_extra.__code__ = compile_extra.__code__.replace(co_stacksize=2**16)


COMPILERS = [
    type("Compiler", (_Compiler,), {"library_class": library_class})
    for library_class in (PieceLibrary, HotKernelLibrary, KernelLibrary)
]
