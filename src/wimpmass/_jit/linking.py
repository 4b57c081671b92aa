"""Compiling each part of a kernel only as far as it needs.

numba optimises every function and turns it into machine code, and does both again within each
caller. A piece that only compiled code calls needs neither, and a kernel's entry from Python gains
nothing from being optimised, nor a large kernel from being optimised again. Skipping that work
takes private parts of numba's code library, so versions that have not been checked keep numba's own
way, which gives the same results.
"""

from __future__ import annotations

import contextlib
import gc
from typing import Any

import numba

_NEWEST_CHECKED = (0, 68)
# The names of the kernels that allocate, which are too large to gain from being inlined.
NEVER_INLINED: set[str] = set()


def _compilers() -> tuple[type, type]:
    """The compilers of a kernel and of a piece. Even defining them touches private names."""
    from llvmlite import binding
    from numba.core import codegen, compiler

    class KernelLibrary(codegen.JITCodeLibrary):
        def __init__(self, *arguments: Any) -> None:
            super().__init__(*arguments)
            self.finished: dict[Any, None] = {}  # the kernels that join after the optimiser's run

        def add_linking_library(self, library: Any) -> None:
            if isinstance(library, PieceLibrary):
                self.finished |= library.finished
            elif library.name in NEVER_INLINED:
                self.finished[library] = None
                return
            super().add_linking_library(library)

        def _optimize_final_module(self) -> None:
            super()._optimize_final_module()
            for library in self.finished:
                self._final_module.link_in(library._get_module_for_linking(), preserve=True)

        def add_ir_module(self, module: Any) -> None:
            for function in module.functions:
                if function.name.startswith("_ZN7cpython"):  # it only unpacks the arguments
                    function.attributes.add("noinline")
                    function.attributes.add("optnone")
            super().add_ir_module(module)

        def _optimize_functions(self, module: Any) -> None:
            """Left to the passes over the whole kernel."""
            module.data_layout = self._codegen._data_layout

    class PieceLibrary(KernelLibrary):
        _final_module: Any

        def _optimize_final_module(self) -> None:
            """Left to the kernel that takes this piece in."""

        def _finalize_final_module(self) -> None:
            self._finalized = True
            self._get_module_for_linking()  # which keeps the code for callers
            # numba writes to a function's environment, so that variable alone has to exist.
            names = [v.name for v in self._final_module.global_variables if "NumbaEnv" in v.name]
            self._final_module = binding.parse_assembly(
                str(self._codegen._create_empty_module(self.name))
                + "".join(f'\n@"{name}" = common global i8* null' for name in names)
            )
            super()._finalize_final_module()

    class KernelCompiler(compiler.Compiler):
        library_class = KernelLibrary

        def compile_extra(self, function: Any) -> Any:
            library = self.library_class(self.state.targetctx.codegen(), function.__qualname__)
            library.enable_object_caching()
            self.state.library, was_collecting = library, gc.isenabled()
            gc.disable()  # it would spend a tenth of the time searching numba's graphs
            try:
                return super().compile_extra(function)
            finally:
                if was_collecting:
                    gc.enable()

    class PieceCompiler(KernelCompiler):
        library_class = PieceLibrary

    return KernelCompiler, PieceCompiler


def _options() -> list[dict[str, Any]]:
    """numba's options for a kernel and for a piece. They are empty where it keeps its own way."""
    if numba.version_info.short <= _NEWEST_CHECKED:
        with contextlib.suppress(ImportError, AttributeError):  # a patched build may differ too
            return [{"pipeline_class": compiler} for compiler in _compilers()]
    return [{}, {}]


KERNEL_OPTIONS, PIECE_OPTIONS = _options()


class _ForAnyCaller(dict[Any, Any]):
    """numba's keys end in the caller's options, of which a piece inherits none."""

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(key[:3])

    def __setitem__(self, key: Any, compiled: Any) -> None:
        super().__setitem__(key[:3], compiled)


def share_between_callers(piece: Any) -> None:
    """Have a piece that was just registered compiled once, and not for each kind of caller."""
    if not PIECE_OPTIONS:
        return
    from numba.core.typing import templates

    if (template := templates.builtin_registry.functions[-1]).key is piece:
        template._impl_cache = _ForAnyCaller()
