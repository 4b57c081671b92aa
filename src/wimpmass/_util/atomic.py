"""Writing a file so that a crash leaves either the old content or the new, never a part."""

from __future__ import annotations

import os
import uuid
from collections.abc import Mapping
from pathlib import Path

from wimpmass._util.errors import InputError

PARTIAL_SUFFIX = ".partial"


def write_atomically(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Write text (as UTF-8) or bytes to `path`, making its folder if need be."""
    target = Path(os.path.expanduser(path))
    partial = target.parent / f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("xb") as stream:
                stream.write(content.encode() if isinstance(content, str) else content)
                stream.flush()
                os.fsync(stream.fileno())
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}. Choose another path.") from None


def write_new_files(
    folder: str | os.PathLike[str], files: Mapping[str, str], *, overwrite: bool = False
) -> list[Path]:
    """Write texts by name, and none of them if one would replace different content."""
    directory = Path(os.path.expanduser(folder))
    differing = [name for name, text in files.items() if _differs(directory / name, text.encode())]
    if differing and not overwrite:
        raise InputError(
            f"{directory} already holds a different {', '.join(differing)}. "
            "Choose another folder, or remove what is there."
        )
    for name, text in files.items():
        write_atomically(directory / name, text)
    return [directory / name for name in files]


def _differs(path: Path, content: bytes) -> bool:
    if not os.path.lexists(path):
        return False
    try:
        return path.stat().st_size != len(content) or path.read_bytes() != content
    except OSError:
        return True
