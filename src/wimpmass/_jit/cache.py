"""Where compiled code is kept, also on a read-only install, and when it goes stale."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import inspect
import os
import re
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

_FOLDER = Path(__file__).parent
_OWN_IMPORT = re.compile(r"^from (wimpmass[\w.]*) import", re.MULTILINE)


def _cache_candidates() -> Iterator[Path]:
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR) / "wimpmass"
    yield _FOLDER / "__pycache__"
    with contextlib.suppress(RuntimeError):  # no home folder
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "wimpmass"
    if hasattr(os, "getuid"):
        with contextlib.suppress(OSError):
            private = Path(tempfile.gettempdir()) / f"wimpmass-{os.getuid()}"
            private.mkdir(mode=0o700, exist_ok=True)
            # Cached code gets executed, so nobody else may be able to write here.
            status = private.lstat()
            if status.st_uid == os.getuid() and not status.st_mode & 0o077:
                yield private


@functools.cache
def _cache_root() -> Path | None:
    for folder in _cache_candidates():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


@functools.cache
def _source_digest(module: str) -> str:
    """A hash of a module and the kernels it imports: numba alone misses changes in those."""
    source = inspect.getsource(sys.modules[module])
    imported = "".join(_source_digest(name) for name in _OWN_IMPORT.findall(source))
    return hashlib.sha256((source + imported).encode()).hexdigest()[:12]


@contextlib.contextmanager
def caching_in(subfolder: str) -> Iterator[bool]:
    """Functions that turn on caching in the block keep it here. False if nothing is writable."""
    root, users_folder = _cache_root(), numba.config.CACHE_DIR
    if root is not None:
        numba.config.CACHE_DIR = str(root / subfolder)
    try:
        yield root is not None
    finally:
        numba.config.CACHE_DIR = users_folder


class _QuickCache(FunctionCache):
    """Loads compiled code without first setting up the compiler, a third of a warm start."""

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)
        with contextlib.suppress(OSError):
            return self._load_overload(signature, target_context)
        return None


def enable_caching(dispatcher: Any) -> None:
    """Cache a kernel, in a folder that changes with its source and with what that imports."""
    module = dispatcher.__module__
    with caching_in(f"{module}-{_source_digest(module)}") as writable:
        if writable and hasattr(dispatcher, "enable_caching"):  # not under NUMBA_DISABLE_JIT
            # These are private to numba; without them the plain cache only starts slower.
            if hasattr(FunctionCache, "_load_overload") and hasattr(dispatcher, "_cache"):
                dispatcher._cache = _QuickCache(dispatcher.py_func)
            else:
                dispatcher.enable_caching()
