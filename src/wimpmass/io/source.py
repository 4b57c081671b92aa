"""A file's bytes: its size limit, its checksum, its compression and its text encoding."""

from __future__ import annotations

import codecs
import difflib
import gzip
import hashlib
import io
import os
import stat
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Generic, TypeVar, cast

import numpy as np

from wimpmass._util.errors import InputError

MAX_FILE_BYTES = 2**31
"""The largest table file, before and after gunzip."""

LEGACY_ENCODING = "cp1252"

FilePath = str | os.PathLike[str]
Value = TypeVar("Value")

_BLOCK_BYTES = 2**18
_GZIP_SIGNATURE = b"\x1f\x8b"
# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


@dataclass(frozen=True, kw_only=True)
class Summary:
    """How a file was understood."""

    kind: str
    columns: tuple[str, ...]
    """The number and the name of each column used: first the axis, then the values."""
    unit: str
    """That of the energies or speeds in the file."""
    rows: int
    part: str = ""
    """A workbook's sheet."""


@dataclass(frozen=True)
class Reading(Generic[Value]):
    """What a file holds, what its user should know about it, and the checksum of its bytes."""

    value: Value
    notes: tuple[str, ...]
    sha256: str
    summary: Summary


@dataclass(frozen=True)
class Source:
    """A readable file within the size limit. All but `sha256` describe it after gunzip."""

    path: Path
    sha256: str
    head: bytes
    size: int
    line_feeds: int
    part: str = ""
    text: str | None = None
    """The text of that part of the file, such as a workbook's sheet, if only that is meant."""

    @property
    def encoding(self) -> str:
        """The encoding that the first bytes show.

        Text that is not Unicode is taken as Windows-1252. Numbers are ASCII in every code page,
        so this guess can change a label but never a value.
        """
        for mark, encoding in _BYTE_ORDER_MARKS.items():
            if self.head.startswith(mark):
                return encoding
        for encoding, high_bytes in (
            ("utf-16-le", self.head[1::2]),
            ("utf-16-be", self.head[::2]),
        ):
            if len(high_bytes) / 2 < high_bytes.count(0) > 0.9 * self.head.count(0):
                return encoding
        try:
            codecs.getincrementaldecoder("utf-8")().decode(self.head)
        except UnicodeDecodeError:
            return LEGACY_ENCODING
        return "utf-8"

    @contextmanager
    def open_text(self) -> Iterator[IO[str]]:
        """The decoded text, with every kind of line end turned into a line feed."""
        if self.text is not None:
            yield io.StringIO(self.text)
            return
        with (
            open_bytes(self.path) as stream,
            io.TextIOWrapper(stream, encoding=self.encoding, errors="replace") as text,
        ):
            yield text

    def read_text(self) -> str:
        with self.open_text() as text:
            return text.read()

    def check_size(self, max_bytes: int, kind: str) -> None:
        """Apply the lower limit of a format that is parsed whole."""
        if self.size > max_bytes:
            raise _too_large(self.path, max_bytes, kind)


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """The file's content, unpacked if it is gzipped."""
    with path.open("rb") as stream:
        if stream.peek(2).startswith(_GZIP_SIGNATURE):
            with gzip.GzipFile(fileobj=stream) as unpacked:
                yield cast("IO[bytes]", unpacked)
        else:
            yield stream


def open_source(path: FilePath, *, max_bytes: int = MAX_FILE_BYTES) -> Source:
    """Check and measure a file, without holding more than a block of it in memory."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the name of a file, not {path!r}.")
    file = Path(os.path.expanduser(path))
    try:
        return _measure(file, max_bytes)
    except FileNotFoundError:
        raise InputError(f"{file}: no such file. {_missing_file_hint(file)}") from None
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{file}: the gzip data is damaged ({error}). Copy it again.") from None
    except OSError as error:
        raise InputError(f"{file}: cannot be read ({error.strerror}).") from None


def count_line_feeds(data: bytes) -> int:
    # Several times faster than bytes.count.
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))


def _measure(path: Path, max_bytes: int) -> Source:
    if "\0" in str(path):
        raise InputError(f"{str(path)!r} is not a file name: it holds a null character.")
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a pipe or a device"
        raise InputError(f"{path} is {kind}. Give the name of an ordinary file.")
    if status.st_size > max_bytes:
        raise _too_large(path, max_bytes, "such a file")
    head, size, line_feeds = b"", 0, 0
    with open_bytes(path) as stream:
        while block := stream.read(_BLOCK_BYTES):
            head = head or block
            size += len(block)
            line_feeds += count_line_feeds(block)
            if size > max_bytes:
                raise _too_large(path, max_bytes, "such a file after gunzip")
    with path.open("rb") as stored:
        sha256 = hashlib.file_digest(stored, "sha256").hexdigest()
    return Source(path, sha256, head, size, line_feeds)


def _too_large(path: Path, max_bytes: int, kind: str) -> InputError:
    return InputError(
        f"{path} is larger than {max_bytes / 2**20:,.0f} MiB, the limit for {kind}. "
        "Keep only the rows and columns that the analysis needs, or save them as .npy."
    )


def _missing_file_hint(path: Path) -> str:
    if not os.access(path.parent, os.R_OK):
        return f"The folder {path.parent} cannot be found either."
    nearest = difflib.get_close_matches(path.name, os.listdir(path.parent), n=1)
    return f"Did you mean {nearest[0]!r}?" if nearest else "Check its name and folder."
