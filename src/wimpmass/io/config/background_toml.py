"""A background's table in analysis files and study files."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable
from typing import Any

from wimpmass.detector.background import Background
from wimpmass.io.config.toml_file import TomlFile, check_keys, check_table
from wimpmass.io.curve_files import read_background
from wimpmass.io.source import Reading

# From a reader of files and a TOML value to a number or a table, keeping the reader's notes.
CurveParser = Callable[[Callable[..., Reading[Any]], object], Any]

_KEYS = [field.name for field in dataclasses.fields(Background)]


def build_background(file: TomlFile, value: object, parse_curve: CurveParser) -> Any:
    table = check_table("A background, such as {expected = 5},", value)
    check_keys(table, _KEYS, required=["expected"])
    shape = table.get("shape", "flat")
    if isinstance(shape, str) and shape.isalpha() and not _names_a_file(file, shape):
        return Background(**table)
    return Background(**table | {"shape": parse_curve(read_background, shape)})


def _names_a_file(file: TomlFile, word: str) -> bool:
    return word not in ("flat", "exponential") and os.path.isfile(file.resolve(word))


def background_table(background: Background) -> dict[str, Any]:
    """What `build_background` turns into the same background. A Curve becomes a file."""
    return {key: getattr(background, key) for key in _KEYS}
