"""Compiling the pieces of a kernel only as far as its callers need them.

numba optimises every function and turns it into machine code, and does both again within each
caller. A piece that only compiled code calls needs neither, and the two are nearly half of the
time to compile. Skipping them takes private parts of numba's code library, so versions that have
not been checked keep numba's own way, which gives the same results.
"""

from __future__ import annotations

from typing import Any

import numba
from llvmlite import binding
from numba.core import codegen, compiler

_LAST_CHECKED_NUMBA = (0, 68)


class _Piece(codegen.JITCodeLibrary):
    _final_module: Any

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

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


class _PieceCompiler(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Piece(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


PIECE_OPTIONS = (
    {"pipeline_class": _PieceCompiler} if numba.version_info.short <= _LAST_CHECKED_NUMBA else {}
)
