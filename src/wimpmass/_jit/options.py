"""The one place for numba's options."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import register_jitable

from wimpmass._jit.cache import KernelCache
from wimpmass._jit.compiler import (
    HOT_KERNEL_OPTIONS,
    KERNEL_OPTIONS,
    PIECE_OPTIONS,
    share_between_callers,
)

Function = TypeVar("Function", bound=Callable[..., Any])

# No fastmath, not even contraction: numba optimises a kernel anew within each caller, and which
# copy runs depends on what was loaded first. Only strict arithmetic makes all copies agree.
# Threads come from a pool around nogil kernels: parallel=True aborts after a fork.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": False, "no_cfunc_wrapper": True}


def _compile_lazily(function: Function, **options: Any) -> Function:
    if numba.config.DISABLE_JIT:  # compiled code makes NaN and infinity without a warning
        return np.errstate(all="ignore")(function)
    # Every option is spelled out, because a kernel inherits unset ones from its first caller.
    dispatcher = numba.njit(function, **_OPTIONS | options)
    dispatcher._cache = KernelCache(function)
    return cast(Function, dispatcher)


def _compile_within_callers(function: Function, **options: Any) -> Function:
    share_between_callers(register_jitable(**_OPTIONS | PIECE_OPTIONS | options)(function))
    return function


def kernel(function: Function) -> Function:
    """Compile on first use, cached and without the GIL. The function may allocate arrays."""
    return _compile_lazily(function, _nrt=True, forceinline=False, **KERNEL_OPTIONS)


def hot_kernel(function: Function) -> Function:
    """A kernel that allocates nothing, and so is spared atomic reference counting."""
    return _compile_lazily(function, _nrt=False, forceinline=False, **HOT_KERNEL_OPTIONS)


def inline_kernel(function: Function) -> Function:
    """A small piece that is merged into the kernels that call it, where constants specialise it.

    Called from Python it stays Python, so NumPy code can share its formula without compiling.
    """
    return _compile_within_callers(function, _nrt=False, forceinline=True)


def inner_kernel(function: Function) -> Function:
    """A larger piece that only kernels call, and never inline. It has no entry from Python."""
    return _compile_within_callers(function, _nrt=False, forceinline=False)


def driver(function: Function) -> Function:
    """Control flow around kernels: Python in a single fit, compiled within a batch of toys.

    So a first fit compiles only the kernels that it reaches. A driver may take another driver as
    an argument.
    """
    return _compile_within_callers(function, _nrt=False, forceinline=False)


def allocating_driver(function: Function) -> Function:
    """A driver that makes arrays, or gets new ones from kernels, and so has to free them."""
    return _compile_within_callers(function, _nrt=True, forceinline=False)


class _FirstCompilation(event.Listener):
    def __init__(self, announce: Callable[[], None]) -> None:
        self._announce: Callable[[], None] | None = announce

    def on_start(self, started: Any) -> None:
        ours = started.data["dispatcher"].py_func.__module__.startswith("wimpmass.")
        if ours and self._announce is not None:
            announce, self._announce = self._announce, None
            announce()

    def on_end(self, ended: Any) -> None:
        """Only the start is announced."""


@contextlib.contextmanager
def announcing_compilation(announce: Callable[[], None]) -> Iterator[None]:
    """Call `announce` once if a kernel is compiled, rather than loaded, within the block."""
    with event.install_listener("numba:compile", _FirstCompilation(announce)):
        yield
