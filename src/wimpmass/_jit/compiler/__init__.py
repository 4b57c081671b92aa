"""numba's compiler, spared the work that our kernels do not need.

That takes private parts of numba, so versions that have not been checked keep numba's own way,
which gives the same results. Only this module may be imported whatever the version.
"""

from __future__ import annotations

import contextlib
from typing import Any

import numba

_NEWEST_CHECKED = (0, 68)


def _options() -> list[dict[str, Any]]:
    """numba's options for each kind of function. They are empty where it keeps its own way."""
    if numba.version_info.short <= _NEWEST_CHECKED:
        with contextlib.suppress(ImportError, AttributeError):  # a patched build may differ too
            from wimpmass._jit.compiler.pipeline import COMPILERS

            return [{"pipeline_class": compiler} for compiler in COMPILERS]
    return [{}, {}, {}]


PIECE_OPTIONS, HOT_KERNEL_OPTIONS, KERNEL_OPTIONS = _options()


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
