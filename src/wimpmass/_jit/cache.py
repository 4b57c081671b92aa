"""Compiled kernels on disk, each in a file named after all that went into it.

numba's own cache misses a change in a kernel that is called from another file, fails on a damaged
file, and litters the package's folder, where `pip uninstall` leaves it. Replacing it takes three of
numba's private names: `Dispatcher._cache`, `CompileResult._reduce` and `CompileResult._rebuild`.
If a later numba changes them, kernels still run, uncached.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import importlib.resources
import os
import pickle
import re
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np

from wimpmass._util.atomic import write_atomically

MOST_BYTES = 200_000_000  # beyond this, the kernels unused for longest are deleted

_OWN_IMPORT = re.compile(r"^(?:from|import) (wimpmass[\w.]*)(?: import (\([^)]*|.*))?", re.M)
_CHECKSUM_BYTES = 32
_COMPILER = "wimpmass._jit.compiler.pipeline"  # no module imports it at its top


def _candidate_folders() -> Iterator[Path]:
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR) / "wimpmass"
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
def cache_folder() -> Path | None:
    """The first writable place for the cache, if there is one."""
    for folder in _candidate_folders():
        with contextlib.suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder.absolute()
    return None


@contextlib.contextmanager
def caching_in(subfolder: str) -> Iterator[None]:
    """Another library's kernels that turn on numba's own cache in the block keep it here."""
    folder, users_folder = cache_folder(), numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder / subfolder) if folder else users_folder
    try:
        yield
    finally:
        numba.config.CACHE_DIR = users_folder


@functools.cache
def _source_and_imports(module: str) -> tuple[str, list[str]]:
    place = importlib.resources.files("wimpmass")  # also within a zip file
    *folders, name = module.split(".")[1:] or ["__init__"]
    for path in ([*folders, f"{name}.py"], [*folders, name, "__init__.py"]):
        if (file := place.joinpath(*path)).is_file():
            source = file.read_text("utf-8")
            found = _OWN_IMPORT.findall(source)
            imports = [parent for parent, _ in found]
            for parent, names in found:  # what is imported from a package may be a module
                if place.joinpath(*parent.split(".")[1:]).is_dir():
                    imports += [f"{parent}.{name}" for name in re.findall(r"\w+", names)]
            return source, imports
    return "", []


@functools.cache
def source_digest(module: str) -> str:
    """A hash of a module of ours, and of all ours that it imports, directly or not."""
    modules = [module]
    for name in modules:
        modules += [other for other in _source_and_imports(name)[1] if other not in modules]
    return hashlib.sha256("".join(_source_and_imports(m)[0] for m in modules).encode()).hexdigest()


def _prune(folder: Path) -> None:
    files = [(path.stat(), path) for path in folder.glob("*.kernel")]
    size = 0
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        size += status.st_size
        if size > MOST_BYTES:
            path.unlink(missing_ok=True)


class KernelCache:
    """One kernel's files, with the methods that numba calls. Any failure means: not cached."""

    cache_path = None

    def __init__(self, function: Any) -> None:
        # Hashed on import, since the files may be edited before the first call.
        self._name = function.__name__
        self._digest = source_digest(function.__module__), source_digest(_COMPILER)

    def _path(self, signature: Any, codegen: Any) -> Path:
        tools = sys.implementation.cache_tag, numba.__version__, np.__version__
        key = self._digest, signature, tools, codegen.magic_tuple(), numba.config.BOUNDSCHECK
        if (folder := cache_folder()) is None:
            raise OSError("No folder is writable.")
        return folder / f"{self._name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}.kernel"

    def load_overload(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):
            from numba.core import compiler, runtime  # private, so they may be gone

            path = self._path(signature, context.codegen())
            content = path.read_bytes()
            checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if hashlib.sha256(payload).digest() == checksum:
                with contextlib.suppress(OSError):
                    os.utime(path)
                # Only the runtime: setting up the compiler would add half to a warm start.
                runtime.rtsys.initialize(context)
                links, (code, *description) = pickle.loads(payload)
                if links:
                    links.load(context.codegen(), code)
                compiled = compiler.CompileResult._rebuild(context, code, *description)
                compiled.library.links = links
                return compiled
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            from numba.core import serialize

            if not compiled.library.has_dynamic_globals:  # addresses valid in this process only
                path = self._path(signature, compiled.codegen)
                links = getattr(compiled.library, "links", None)  # to the kernels that it calls
                payload = serialize.dumps((links, compiled._reduce()))
                write_atomically(path, hashlib.sha256(payload).digest() + payload)
                _prune(path.parent)

    def flush(self) -> None:
        """Nothing is ever stale."""
