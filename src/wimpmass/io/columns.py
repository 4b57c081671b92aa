"""Choose a table's columns, and find the unit of its energies."""

from __future__ import annotations

import numbers
from collections.abc import Sequence

from wimpmass._util.errors import InputError, suggestion
from wimpmass.io.file_table import FileTable
from wimpmass.io.text import headers
from wimpmass.io.units import check_energy_unit

_MAX_LISTED = 20


def find_column(table: FileTable, column: object) -> int:
    """The column with this name, or with this number, counting from 0."""
    path, width = table.source.path, len(table.names)
    if isinstance(column, str):
        matches = _columns_named(table, column)
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise InputError(
                f"{path}: {column!r} fits {list_columns(table, matches)}. Choose one by its number."
            )
        if not column.isdecimal():
            names = [name for name in table.names if name]
            remedy = suggestion(column, names) if names else "It has no header: give a number."
            raise InputError(f"{path} has no column named {column!r}. {remedy}")
        column = int(column)
    if isinstance(column, bool) or not isinstance(column, numbers.Integral):
        raise InputError(f"{path}: column must be a name or a whole number, not {column!r}.")
    if not 0 <= int(column) < width:
        raise InputError(
            f"{path} has no column {column}: columns count from 0, so its last is {width - 1}."
        )
    return int(column)


def energy_column(table: FileTable) -> int | None:
    """The one column that the header names as the energy, if there is just one."""
    named = [column for column in table.filled if headers.names_energy(table.names[column])]
    return named[0] if len(named) == 1 else None


def list_columns(table: FileTable, columns: Sequence[int]) -> str:
    listed = ", ".join(map(table.describe, columns[:_MAX_LISTED]))
    return listed + (", ..." if len(columns) > _MAX_LISTED else "")


def energy_unit(table: FileTable, column: int, unit: object) -> tuple[str, list[str]]:
    """The column's unit as the file or the caller states it, and notes on it."""
    path, labels = table.source.path, _labels_of(table, column)
    label = "; ".join(labels)
    stated = sorted({found for text in labels for found in headers.stated_units(text)})
    given = None if unit is None else check_energy_unit(unit)
    if given and stated and given not in stated:
        raise InputError(
            f"{path}: the header says {' and '.join(stated)} ({label!r}), but unit is {unit!r}. "
            "Leave out unit, or correct the header."
        )
    if len(stated) > 1 and not given:
        raise InputError(
            f"{path}: the header mentions both {' and '.join(stated)} ({label!r}). "
            f'Say which the energies are in, as in unit = "{stated[0]}".'
        )
    chosen = given or (stated[0] if stated else "keV")
    notes = _notes_on_scale(table, [*labels, str(unit or "")])
    if not given and (unknown := headers.unknown_unit(label)) and not notes:
        notes = [f"{path}: the unit {unknown!r} is not known, so the values were taken as keV."]
    if not given and chosen != "keV" and not headers.stated_units(table.names[column]):
        notes += [f"{path}: the energies were taken as {chosen}, following the remark {label!r}."]
    return chosen, notes


def _notes_on_scale(table: FileTable, labels: Sequence[str]) -> list[str]:
    if any(map(headers.is_electron_equivalent, labels)):
        return [
            f"{table.source.path}: the energies are electron-equivalent (keVee), not "
            "nuclear-recoil energies. Convert them with the quenching factor first, or the mass "
            "will be wrong."
        ]
    return [
        f"{table.source.path}: {label!r} is a detector signal such as photoelectrons, not "
        "nuclear-recoil energy. Convert it to keV first, or the mass will be wrong."
        for label in filter(headers.is_detector_signal, labels)
    ][:1]


def _columns_named(table: FileTable, name: str) -> list[int]:
    """Exact matches; else those that differ in case, or by a unit or a tree's name."""
    exact = [column for column, known in enumerate(table.names) if known and known == name]
    wanted = name.strip().casefold()
    return exact or [
        column
        for column, known in enumerate(table.names)
        if known and wanted in headers.short_forms(known)
    ]


def _labels_of(table: FileTable, column: int) -> list[str]:
    """The column's name and the remarks that speak of a unit, unless the name settles it."""
    name = table.names[column]
    if len(table.names) > 1 and headers.stated_units(name) and not headers.names_spread(name):
        return [name]
    remarks = [text.strip() for text in table.remarks if headers.speaks_of_unit(text)]
    return remarks if headers.names_spread(name) else [text for text in [name, *remarks] if text]
