"""Find the column that the user asked for."""

from __future__ import annotations

import numbers

from wimpmass._util.errors import InputError, suggestion
from wimpmass.io.file_table import FileTable
from wimpmass.io.text import headers


def find_column(table: FileTable, column: object) -> int:
    """The column with this name or qualifier, or with this number, counting from 0."""
    path, width = table.source.path, len(table.names)
    if isinstance(column, str):
        matches = _columns_named(table, column)
        matches = [match for match in matches if match in table.filled] or matches
        if len(matches) == 1:
            return matches[0]
        if matches:
            listed = ", ".join(map(table.describe, matches[:20]))
            raise InputError(f"{path}: {column!r} fits {listed}. Choose one by its number.")
        if not column.isdecimal():
            raise InputError(f"{path} has no column named {column!r}. {_remedy(table, column)}")
        column = int(column)
    if isinstance(column, bool) or not isinstance(column, numbers.Integral):
        raise InputError(f"{path}: column must be a name or a whole number, not {column!r}.")
    if not 0 <= int(column) < width:
        raise InputError(
            f"{path} has no column {column}: columns count from 0, so its last is {width - 1}."
        )
    return int(column)


def _columns_named(table: FileTable, name: str) -> list[int]:
    """Exact matches; else those that differ in case, or by a unit or a tree's name."""
    # A title's "energy" or "efficiency" says nothing about which column holds it.
    doubtful = ["" if headers.is_title_word(word) else word for word in table.doubtful_names]
    called = [
        [known for known in (own, *table.aliases.get(column, ())) if known]
        for column, own in enumerate(doubtful or table.names)
    ]
    wanted = name.strip().casefold()
    return [column for column, known in enumerate(called) if name in known] or [
        column
        for column, known in enumerate(called)
        if any(wanted in headers.short_forms(one) for one in known)
    ]


def _remedy(table: FileTable, name: str) -> str:
    if table.doubtful_names:
        return (
            f"{' '.join(table.doubtful_names)!r} may be a title, so it was not taken for a header. "
            "Give the column's number, counting from 0."
        )
    known = [*table.names, *(alias for aliases in table.aliases.values() for alias in aliases)]
    return (
        suggestion(name, filter(None, known)) if any(known) else "It has no header: give a number."
    )
