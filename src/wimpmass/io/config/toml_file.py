"""TOML files as editors save them, with errors that say where the fault is."""

from __future__ import annotations

import inspect
import os
import re
import tomllib
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from wimpmass._util.errors import InputError, suggestion
from wimpmass._util.numerals import shorten
from wimpmass.io.source import LEGACY_ENCODING, FilePath, Reading, Value, open_source

MAX_TOML_BYTES = 2**24
FILE_KEYS = ("file", "column", "unit", "axis", "sheet", "quantity")

_BACKSLASH_REMEDY = (
    "In double quotes a backslash starts an escape. Write the path with forward slashes, "
    "or in single quotes."
)
_SYNTAX_REMEDIES = {
    r'"[^"]*\\': _BACKSLASH_REMEDY,
    r"[“”„‘’]": 'Use straight quotes ("), not typographic ones.',
    r"\xa0": "The line holds a no-break space. Type an ordinary one.",
    r"=\s*[-+]?\d+,\d": "Write numbers with a decimal point and no thousands separator.",
    r"=\s*[-+]?(?:\.\d|\d+\.(?!\d))": "A decimal point needs a digit on both sides, as in 0.5.",
    r"=\s*(?:True|False|TRUE|FALSE|Inf|INF)\b": "Write true, false and inf in lower case.",
    r"=\s*(?:[^\W\d]|[\d.]+ *[^\W\d])": 'Put text in quotes, as in "Ge76" or "5.6 kg day".',
    r"^\s*\[experiment\]": "Start each experiment with [[experiment]], in double brackets.",
}


class FileUse(NamedTuple):
    """A file that an experiment, counted from 0, names under a key.

    `is_measured` tells energies on the detector's measured scale from true ones.
    """

    experiment: int
    key: str
    name: str
    reading: Reading[Any]
    is_measured: bool


class TomlFile:
    """A parsed TOML file, and the reader of the files that it names.

    Attributes:
        content: the parsed tables.
        checksums: the SHA-256 of this file and of each file read through it, by the name given.
        uses: each of those files, with what it was read for and as.
    """

    def __init__(self, path: FilePath) -> None:
        source = open_source(path, max_bytes=MAX_TOML_BYTES)
        self.path = source.path
        self.checksums = {self.path.name: source.sha256}
        self.uses: list[FileUse] = []
        self._place = (0, "")
        self.is_legacy_encoded = source.encoding == LEGACY_ENCODING
        # DOS editors end a file with Ctrl-Z.
        text = source.read_text().rstrip("\x1a")
        self._lines = text.split("\n")
        try:
            self.content: dict[str, Any] = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(self._explain(error)) from None

    @contextmanager
    def at(self, section: str = "", index: int = 0, key: str = "") -> Iterator[None]:
        """Prefix each `InputError` with this file and the line of a section, or of a key in it.

        `index` counts the repeats of a `[[section]]` from 0.
        """
        self._place = (index, key)
        try:
            yield
        except _LocatedError:
            raise
        except (InputError, OverflowError) as error:
            line = self._line_of(section, index, error.key if isinstance(error, _KeyError) else key)
            where = f"{self.path}, line {line}" if line else str(self.path)
            raise _LocatedError(f"{where}: {error}") from None

    def read(
        self, reader: Callable[..., Reading[Value]], value: object, *, is_measured: bool = False
    ) -> Reading[Value]:
        """Read the file given as a name, or as a table of `file` and the reader's options."""
        options: dict[str, Any] = dict(value) if isinstance(value, dict) else {"file": value}
        taken = ["file", *inspect.signature(reader).parameters]
        check_keys(options, [key for key in FILE_KEYS if key in taken], required=["file"])
        name = options.pop("file")
        reading = reader(self.resolve(name), **options)
        self.checksums[name] = reading.sha256
        self.uses.append(FileUse(*self._place, name, reading, is_measured))
        return reading

    def resolve(self, name: object) -> Path:
        """The path of a file that this one names, with Windows' separators understood anywhere."""
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"Expected the name of a file in quotes, not {name!r:.60}.")
        if not name.isprintable() and re.search(r"[\b\t\n\f\r]", name):
            raise InputError(f"The file name {name!r} is not as typed. {_BACKSLASH_REMEDY}")
        path = self.path.parent / os.path.expanduser(name)
        return path if os.path.exists(path) else Path(str(path).replace("\\", "/"))

    def _explain(self, error: Exception) -> str:
        position = re.search(r" \(at line (\d+), column \d+\)", str(error))
        number = int(position[1]) if position else len(self._lines)
        line = self._lines[number - 1].strip()
        cause = str(error).replace(position[0], "") if position else str(error)
        remedies = (text for pattern, text in _SYNTAX_REMEDIES.items() if re.search(pattern, line))
        remedy = next(remedies, "Write each setting as key = value, once in its table.")
        return (
            f"{self.path}, line {number}: {shorten(line)!r} is not valid TOML ({cause}). {remedy}"
        )

    def _line_of(self, section: str, index: int, key: str) -> int | None:
        """The line of the key within the section, else of the section; None if neither shows."""
        heading = re.compile(rf"\s*\[+\s*{re.escape(section)}\s*\]")
        starts = (
            [n for n, line in enumerate(self._lines) if heading.match(line)] if section else [0]
        )
        if index >= len(starts):
            return None
        start, end = [*starts, len(self._lines)][index : index + 2]
        setting = re.compile(rf"\s*(?:\[+\s*(?:\w+\.)*)?[\"']?{re.escape(key)}[\"']?\s*[=.\]]")
        lines = [n for n in range(start, end) if key and setting.match(self._lines[n])]
        return lines[0] + 1 if lines else start + 1 if section else None


class _LocatedError(InputError):
    """An error whose message names the TOML file already."""


class _KeyError(InputError):
    """An error about one key, whose line can be looked up."""

    key = ""


def check_table(what: str, value: object) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{what} must be a table of key = value, not {value!r:.60}.")
    return value


def check_keys(
    table: Mapping[str, Any], known: Collection[str], *, required: Collection[str] = ()
) -> None:
    for key in table:
        if key not in known:
            error = _KeyError(f"Unknown key {key!r}. {suggestion(key, known)}")
            error.key = key
            raise error
    if missing := [repr(key) for key in required if key not in table]:
        raise InputError(f"Add the missing key{'s' * (len(missing) > 1)} {', '.join(missing)}.")
