"""An interaction as a TOML file describes it."""

from __future__ import annotations

import json
from typing import Any

from wimpmass.io.config.toml_file import TomlFile
from wimpmass.io.curve_files import ColumnName, _read_rows, curve_through
from wimpmass.io.source import FilePath, Reading
from wimpmass.physics.curves import Curve
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.interactions.descriptions import make_interaction
from wimpmass.physics.interactions.spin_independent import DEFAULT_INTERACTION


def with_interaction(
    file: TomlFile, section: str, table: dict[str, Any], key: str = "interaction"
) -> dict[str, Any]:
    """A section's table, with the interaction that it describes under `key` built.

    That is a name, a table of `name` and arguments, or a list of such tables, which is their sum.
    A structure factor is a list of rows, a file's name, or a table of `file` and its options.
    """
    if key not in table:
        return table
    with file.at(section, key=key):
        given = table[key]
        if isinstance(given, list):
            return table | {key: make_interaction([_files_read(file, part) for part in given])}
        return table | {key: make_interaction(_files_read(file, given))}


def _files_read(file: TomlFile, part: Any) -> Any:
    if not isinstance(part, dict) or not isinstance(factors := part.get("structure_factors"), dict):
        return part

    def read(terms: Any) -> Any:
        if not isinstance(terms, dict):
            return terms
        return {
            term: file.read(_read_structure, one).value if isinstance(one, str | dict) else one
            for term, one in terms.items()
        }

    return part | {"structure_factors": {name: read(terms) for name, terms in factors.items()}}


def _read_structure(
    path: FilePath,
    *,
    column: ColumnName = None,
    unit: str | None = None,
    axis: ColumnName = None,
    sheet: ColumnName = None,
) -> Reading[Curve]:
    # No word picks the column: the terms' names are too alike to guess among them.
    rows = _read_rows(path, column, unit, axis, sheet, frozenset())
    return rows.reading(curve_through(rows, "hold"), "structure factor")


def fit_table(interaction: Interaction) -> str:
    """The `[fit]` table that assumes a built-in interaction; nothing for the default."""
    if interaction == DEFAULT_INTERACTION:
        return ""
    return f"[fit]\ninteraction = {_inline(interaction.description())}\n"


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_inline(one)}" for key, one in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_inline, value)) + "]"
    return json.dumps(value)
