"""Event lists: one recoil energy a row."""

from __future__ import annotations

import numpy as np

from wimpmass._util.errors import InputError
from wimpmass.detector import labels
from wimpmass.detector.data import MAX_EVENTS, Bins
from wimpmass.io.bin_files import bins_in
from wimpmass.io.columns import Axis, find_column, find_edges, is_index_or_edge
from wimpmass.io.evidence import Choice, ask, column_choices, cumulative_sign, energy_unit
from wimpmass.io.file_table import ArrayTable, Column, FileTable, held
from wimpmass.io.reader import read_table
from wimpmass.io.source import FilePath, Reading
from wimpmass.io.text import headers, patterns

_FOR_BINS = (
    "For counts in bins, give columns named low, high and counts to read_bins, or to the key "
    "bins of an analysis file."
)


def read_events(
    path: FilePath,
    *,
    column: str | int | None = None,
    unit: str | None = None,
    sheet: str | int | None = None,
) -> Reading[Column]:
    """Read a list of recoil energies.

    Args:
        path: a table as text, JSON, NumPy, a workbook, HDF5, Parquet, ROOT or HEPData.
        column: a name, or a number counting from 0. Without it the file must have one column, or
            a header that names just one as the energy.
        unit: that of the energies in the file; by default the header's, or else keV.
        sheet: a workbook's sheet, by name or number.

    Returns:
        A reading. Its `value` has the energies in keV, in the file's order. It also has `notes`
        for the user, the file's `sha256`, and a `summary` of the columns, unit and rows used.

    Example:
        >>> np.savetxt("events.txt", [4250, 27500], header="energy [eV]")
        >>> wm.read_events("events.txt").value.tolist()
        [4.25, 27.5]
    """
    table, asked = _open(path, column, sheet)
    if _edges(table, asked):
        raise InputError(
            f"{table.source.path} holds a binned spectrum, not events. Read it with read_bins, "
            "or name it in an analysis file."
        )
    return _events_in(table, asked, unit)


def read_events_or_bins(
    path: FilePath,
    *,
    column: str | int | None = None,
    unit: str | None = None,
    sheet: str | int | None = None,
) -> Reading[Column] | Reading[Bins]:
    """Bins if the file clearly holds the counts of bins, and else events."""
    table, asked = _open(path, column, sheet)
    if not _edges(table, asked):
        return _events_in(table, asked, unit)
    if asked is not None and asked not in table.axes and headers.names_energy(table.names[asked]):
        asked = None
    reading = bins_in(table, asked, unit)
    if not patterns.is_whole(reading.value.counts):
        raise InputError(
            f"{table.source.path} holds bins, but not whole numbers of events in them. If they "
            "are expected counts, name the file with the key bins instead of events."
        )
    return reading


def _open(path: FilePath, column: object, sheet: object) -> tuple[FileTable, int | None]:
    table = read_table(path, max_rows=MAX_EVENTS, sheet=sheet)
    return table, None if column is None or not table.filled else find_column(table, column)


def _edges(table: FileTable, asked: int | None) -> Axis:
    """The edges of the bins that the file holds instead of events, if it does."""
    if table.axes:
        binned = [axis for axis in table.axes.values() if len(axis) == 2]
        chosen = _energy_column(table) if asked is None else asked
        if chosen in table.axes or (not table.omits_empty_bins and chosen is not None):
            return find_edges(table, chosen)
        return binned[0] if binned and (table.omits_empty_bins or find_edges(table)) else ()
    edges = find_edges(table) if len(table.filled) > 2 else ()
    return () if edges and is_index_or_edge(table, edges) else edges


def _events_in(table: FileTable, asked: int | None, unit: object) -> Reading[Column]:
    if not table.filled:
        table.note(f"{table.source.path} holds no events.")
        return table.reading(np.empty(0), "events", [], "keV", 0)
    if asked is None and len(table.filled) > 2 and not any(table.names):
        table = _row_as_column(table)
    column = _default_column(table) if asked is None else asked
    (energies,) = table.read([column])
    found_unit = energy_unit(table, column, unit)
    if not energies.size:
        table.note(f"{table.source.path} holds no events.")
    elif energies.min() < 0:
        row = int(np.argmax(energies < 0))
        raise InputError(
            f"{table.locate(row)}: the energy {energies[row]:g} is negative. Remove or correct it."
        )
    table.notes.extend(_doubts(table, column, energies, was_asked_for=asked is not None))
    return table.reading(
        labels.to_kev(energies, found_unit), "events", [column], found_unit, len(energies)
    )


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
        max_rows=table.max_rows,
        names=("",),
        filled=(0,),
        remarks=table.remarks_about(table.filled[0]),
        doubts_met=table.doubts_met,
        remarks_below=table.remarks_below,
        notes=[*table.notes, note],
        arrays=[held("", values)],
    )


def _energy_column(table: FileTable) -> int | None:
    """The only column, or the only one that the header names as the energy."""
    named = [column for column in table.filled if headers.names_energy(table.names[column])]
    # An index of whole numbers, or of labels, is no rival of the one column beside it.
    plain = [c for c in table.filled if c not in table.indices or (table.head(c) % 1 > 0).any()]
    return next((some[0] for some in (table.filled, named, named or plain) if len(some) == 1), None)


def _default_column(table: FileTable) -> int:
    if (column := _energy_column(table)) is not None:
        return column
    doubt = f"it has {len(table.filled)} columns, and no header names just one as the energy."
    if table.doubtful_names:
        doubt += f" {' '.join(table.doubtful_names)!r} may be a title."
    choices = column_choices(table, "column", table.numeric)
    if any(map(headers.names_rate, table.names)) or _starts_with_bins(table):
        raise ask(table, f"{doubt} It looks like a binned spectrum.", choices, _FOR_BINS)
    raise ask(table, doubt, choices)


def _doubts(table: FileTable, column: int, values: Column, *, was_asked_for: bool) -> list[str]:
    """Notes on signs that these are not the energies of events. A strong sign is an error."""
    subject, name = table.describe(column), table.names[column]
    others = [table.names[other] for other in table.filled if other != column]
    has_values = _has_values_for_bins(table, column)

    if headers.names_index(name) or (patterns.is_index(values) and not headers.names_energy(name)):
        doubt = f"{subject} looks like an index, not like energies."
        is_strong = headers.names_index(name)
    elif patterns.is_grid(values) or (has_values and patterns.is_sorted(values)):
        doubt = f"{subject} looks like the bins of a binned spectrum. {_FOR_BINS}"
        is_strong = has_values or any(not headers.names_index(other) for other in others if other)
    elif sign := patterns.is_sorted(values, strictly=False) and cumulative_sign(
        table, table.filled, values
    ):
        doubt, is_strong = f"{subject} may hold quantiles and not events, as {sign!r} says.", True
    elif column in table.axes or (
        others and (headers.names_rate(name) or _starts_with_bins(table))
    ):
        doubt = f"{subject} looks like the contents of a binned spectrum. {_FOR_BINS}"
        is_strong = column in table.axes
    elif others and len(values) > 2 and patterns.counts_rows(table.head(column)):
        doubt, is_strong = f"{subject} counts the rows, as an index does.", True
    elif others and len(values) > 1 and values[0] == values[-1] and not np.ptp(values):
        doubt, is_strong = f"{subject} has the same value in every row.", True
    elif not any(table.names) and len(values) < len(table.filled) > 2:
        doubt = f"{subject} has only {len(values)} rows. If the events run across, write one a row."
        is_strong = False
    else:
        return _notes_on_rows(table, others, values)
    if is_strong and not was_asked_for:
        raise ask(table, doubt, [Choice("column", column, "to take it for events all the same")])
    return [f"{table.source.path}: {doubt}"]


def _notes_on_rows(table: FileTable, other_names: list[str], values: Column) -> list[str]:
    notes = [
        f"{table.source.path}: the column {name!r} was ignored. Each row counts as one event."
        for name in other_names
        if headers.names_rate(name) or headers.names_weight(name)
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
        or headers.names_observed(name)
        or "efficiency" in labels.words(name)
        or (name == "N" and other > column)
        for other, name in enumerate(table.names)
        if other != column
    )


def _starts_with_bins(table: FileTable) -> bool:
    """Whether the first column, unless it is named as something else, is a grid of energies."""
    name = table.names[table.filled[0]]
    if name and not headers.names_energy(name):
        return False
    first = table.head(table.filled[0])
    return patterns.is_grid(first) and not patterns.is_index(first)
