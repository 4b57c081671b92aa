"""Optimising a function and turning it into machine code only where that code will run.

numba does both for every function, and again within each caller. Here a piece waits for the kernel
that takes it in, and a kernel that allocates, which is too large to gain from being inlined, is
called where it stands.
"""

from __future__ import annotations

from typing import Any

from llvmlite import binding
from numba.core import codegen, config, environment

from wimpmass._jit.compiler.structures import drop_unused_values


class Links:
    """The machine code that a function calls, by symbol. It is cached with each kernel."""

    def __init__(self) -> None:
        self.code: dict[str, Any] = {}
        self.stands_alone = False  # if so, `code` holds the function's own too

    def load(self, generator: Any, own_code: Any) -> None:
        for symbol, code in self.code.items():
            if code is not own_code and not generator._engine.is_symbol_defined(symbol):
                generator.unserialize_library(code)


class _Library(codegen.JITCodeLibrary):
    _final_module: Any

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.enable_object_caching()
        self.links = Links()
        self.parts: dict[Any, None] = {}  # what it takes in, each after all that it calls

    def add_linking_library(self, library: Any) -> None:
        links = getattr(library, "links", None) or Links()
        self.links.code |= links.code
        self._dynamic_globals += library._dynamic_globals  # addresses that must not be cached
        if isinstance(library, PieceLibrary):
            self.parts |= library.parts
        if not links.stands_alone:
            self.parts[library] = None

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            drop_unused_values(function)
            if function.blocks and "alwaysinline" not in function.attributes:
                function.attributes.add("noinline")  # or it is optimised again in each caller
        self._final_module.link_in(binding.parse_assembly(str(module)))

    def _take_in_parts(self, module: Any, linkage: str) -> Any:
        """The module with all that it needs, of which nothing clashes with another kernel's."""
        own = {function.name for function in module.functions if not function.is_declaration}
        for part in reversed(self.parts):  # the linker drops what nothing calls yet
            is_piece = isinstance(part, PieceLibrary)
            code = part._final_module if is_piece else part._get_module_for_linking()
            module.link_in(code, preserve=True)
        for function in module.functions:
            if not function.is_declaration:
                # Not "internal": such a copy keeps its name though its arguments may change, and
                # other code of that name, even a user's, would be linked to it.
                function.linkage = linkage if function.name in own else "private"
        return module


class PieceLibrary(_Library):
    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        """For a caller that numba compiles in its own way."""
        return self._take_in_parts(self._final_module.clone(), "linkonce_odr")

    @property
    def codegen(self) -> Any:
        return self

    def set_env(self, name: str, environment: Any) -> None:
        """Left to the kernel, since only machine code can hold an environment."""


class HotKernelLibrary(_Library):
    def finalize(self) -> None:
        self._codegen._check_llvm_bugs()
        module = self._take_in_parts(self._final_module, "external")
        module.verify()
        self._optimize_final_module()
        self._finalize_final_module()
        for variable in module.global_variables:
            if found := environment.lookup_environment(variable.name):
                self._codegen.set_env(variable.name, found)

    def _optimize_final_module(self) -> None:
        """One run, without the highest level's copies of loops, which ours are too short for."""
        tuning = binding.create_pipeline_tuning_options(speed_level=min(config.OPT, 2))
        tuning.loop_vectorization, tuning.loop_interleaving = config.LOOP_VECTORIZE, False
        builder = binding.create_pass_builder(self._codegen._tm, tuning)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


class KernelLibrary(HotKernelLibrary):
    def finalize(self) -> None:
        symbol = next(f.name for f in self._final_module.functions if not f.is_declaration)
        super().finalize()
        self._code = self.links.code[symbol] = super().serialize_using_object_code()
        self.links.stands_alone = True

    def serialize_using_object_code(self) -> Any:
        return self._code
