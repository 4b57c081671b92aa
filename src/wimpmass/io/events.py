"""Event lists: one recoil energy a row."""

from __future__ import annotations

import numpy as np

from wimpmass._util.errors import InputError
from wimpmass.detector.experiment import MAX_EVENTS
from wimpmass.io.columns import energy_column, energy_unit, find_column, list_columns
from wimpmass.io.file_table import ArrayTable, Column, FileTable
from wimpmass.io.reader import read_table
from wimpmass.io.source import FilePath, Reading
from wimpmass.io.text import headers
from wimpmass.io.units import to_kev

# Shorter runs of evenly spaced values turn up in lists that people type.
_MIN_GRID_LENGTH = 5
_MAX_BINS = 100_000
_UNBINNED_NEEDED = "The fit needs the energy of each event, one a row."


def read_events(
    path: FilePath, *, column: str | int | None = None, unit: str | None = None
) -> Reading[Column]:
    """Recoil energies in keV, in the file's order.

    `column` is a name, or a number counting from 0. Without it the file must have one column, or
    a header that names just one as the energy. `unit` is the unit in the file; by default it is
    the header's, or else keV.
    """
    table = read_table(path, max_rows=MAX_EVENTS)
    if not table.filled:
        note = f"{table.source.path} holds no events."
        return Reading(np.empty(0), (note,), table.source.sha256)
    if column is None and len(table.filled) > 2 and not any(table.names):
        table = _row_as_column(table)
    chosen = _default_column(table) if column is None else find_column(table, column)
    found_unit, unit_notes = energy_unit(table, chosen, unit)
    (energies,) = table.read([chosen])
    if energies.size and energies.min() < 0:
        row = int(np.argmax(energies < 0))
        raise InputError(
            f"{table.locate(row)}: the energy {energies[row]:g} is negative. Remove or correct it."
        )
    doubts = _doubts(table, chosen, energies, was_asked_for=column is not None)
    notes = (*table.notes, *doubts, *unit_notes)
    return Reading(to_kev(energies, found_unit), notes, table.source.sha256)


def _row_as_column(table: FileTable) -> FileTable:
    """A table of one row is a list of energies written across the page. Others stay as they are."""
    try:
        if len(table.read(table.filled[:1])[0]) > 1:
            return table
        values = np.concatenate(table.read(table.filled))
    except InputError:
        return table
    note = f"{table.source.path} has one row, whose {len(values)} values were taken as events."
    return ArrayTable(
        source=table.source,
        names=("",),
        filled=(0,),
        remarks=table.remarks,
        notes=(*table.notes, note),
        arrays=[values],
    )


def _default_column(table: FileTable) -> int:
    column = table.filled[0] if len(table.filled) == 1 else energy_column(table)
    if column is not None:
        return column
    sentences = [
        f"{table.source.path} has {len(table.filled)} columns, and no header names just one as "
        f"the energy: {list_columns(table, table.filled)}.",
        "Choose with column = a name, or a number counting from 0.",
    ]
    if any(map(headers.names_rate, table.names)) or _starts_with_bins(table):
        sentences.insert(1, "It looks like a binned spectrum, which cannot be fitted.")
    if not any(table.names):
        sentences.append(_UNBINNED_NEEDED)
    raise InputError(" ".join([*sentences, *table.notes]))


def _doubts(table: FileTable, column: int, values: Column, *, was_asked_for: bool) -> list[str]:
    """Notes on signs that these are not the energies of events. A strong sign is an error."""
    subject = f"{table.source.path}: {table.describe(column)}"
    others = [table.names[other] for other in table.filled if other != column]
    name = table.names[column]

    if headers.names_index(name) or (_is_index(values) and not headers.names_energy(name)):
        doubt = f"{subject} looks like an index, not like energies."
        is_strong = headers.names_index(name)
    elif _is_grid(values) or (_has_values_for_bins(table, column) and _is_sorted(values)):
        doubt = f"{subject} looks like the bins of a binned spectrum. {_UNBINNED_NEEDED}"
        is_strong = _has_values_for_bins(table, column) or any(
            not headers.names_index(other) for other in others if other
        )
    elif others and (
        headers.names_rate(name) or (len(values) <= _MAX_BINS and _starts_with_bins(table))
    ):
        doubt = f"{subject} looks like the contents of a binned spectrum. {_UNBINNED_NEEDED}"
        is_strong = False
    else:
        return _notes_on_rows(table, others, values)
    if is_strong and not was_asked_for:
        raise InputError(f"{doubt} To take it for events all the same, set column = {column}.")
    return [doubt]


def _notes_on_rows(table: FileTable, other_names: list[str], values: Column) -> list[str]:
    notes = [
        f"{table.source.path}: the column {name!r} was ignored. Each row counts as one event."
        for name in other_names
        if headers.names_rate(name) or {"weight", "weights"} & set(headers.words(name))
    ]
    following = values[1:20]
    if not other_names and (following % 1).any() and values[0] in (0, len(values) - 1):
        notes.append(
            f"{table.locate(0)}: the first value, {values[0]:g}, was taken as an energy. "
            "If it is a count of rows or a column's name, start the line with #."
        )
    return notes


def _has_values_for_bins(table: FileTable, column: int) -> bool:
    """Whether another column is named as a function of this one. An "N" before it is an index."""
    return any(
        headers.names_rate(name)
        or "efficiency" in headers.words(name)
        or (name == "N" and other > column)
        for other, name in enumerate(table.names)
        if other != column
    )


def _starts_with_bins(table: FileTable) -> bool:
    """Whether the first column, unless it is named as something else, is a grid of energies."""
    name = table.names[table.filled[0]]
    if name and not headers.names_energy(name):
        return False
    try:
        (first,) = table.read(table.filled[:1])
    except InputError:
        return False
    return _is_grid(first) and not _is_index(first)


def _is_index(values: Column) -> bool:
    return _is_grid(values) and values[0] % 1 == 0 and bool((np.diff(values) == 1).all())


def _is_sorted(values: Column) -> bool:
    return bool((values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all())


def _is_grid(values: Column) -> bool:
    """Whether the values are evenly spaced, on a linear or a logarithmic scale."""
    if len(values) < _MIN_GRID_LENGTH or not _is_sorted(values[:100]) or not _is_sorted(values):
        return False
    scales = [values, np.log(values)] if values.min() > 0 else [values]
    # Centres are printed with few digits. The longer the run, the less chance can mimic a grid.
    tolerance = 0.1 if len(values) < 2 * _MIN_GRID_LENGTH else 0.5
    return any(np.ptp(steps) <= tolerance * abs(steps.mean()) for steps in map(np.diff, scales))
