"""Binned spectra: a low edge, a high edge and a count in each row."""

from __future__ import annotations

import numpy as np

from wimpmass._util.errors import InputError
from wimpmass.detector import labels
from wimpmass.detector.data import WEIGHTED, Bins, is_weighted, note_on_counts, note_on_open_bin
from wimpmass.io.columns import Axis, find_column, find_edges, find_values, is_plainly_named
from wimpmass.io.evidence import Choice, ask, cumulative_sign, energy_unit
from wimpmass.io.file_table import Column, FileTable
from wimpmass.io.reader import read_table
from wimpmass.io.source import FilePath, Reading
from wimpmass.io.text import headers, patterns

# Above the limit of `Bins`, since a HEPData table counts the rows of all its variables.
_MOST_ROWS = 1_000_000


def read_bins(
    path: FilePath,
    *,
    column: str | int | None = None,
    unit: str | None = None,
    sheet: str | int | None = None,
) -> Reading[Bins]:
    """Read observed counts in bins.

    Args:
        path: a table with columns of low and high edges, arrays of edges and of counts, a ROOT
            histogram, or a HEPData table.
        column: the counts' name, qualifier or number, counting from 0.
        unit: that of the edges; by default the header's, or else keV.
        sheet: a workbook's sheet, by name or number.

    Returns:
        A reading, as from `read_events`, whose `value` is `Bins` with edges in keV.
    """
    table = read_table(path, max_rows=_MOST_ROWS, sheet=sheet)
    return bins_in(table, None if column is None else find_column(table, column), unit)


def bins_in(table: FileTable, column: int | None, unit: object) -> Reading[Bins]:
    axis, column = _find_counts(table, column)
    low, high, counts, found_unit = read_binned(table, axis, column, unit)
    rows = len(counts)
    low, high, counts = without_open_bins(table, low, high, counts)
    _check_are_counts(table, column, counts)
    counts = _as_counts(table, column, counts, high - low)
    gaps = np.flatnonzero(~patterns.meet(low, high)) + 1
    if gaps.size:
        gap = f"{table.source.path}: no bin covers {high[gaps[0] - 1]:g}–{low[gaps[0]]:g} keV"
        if not table.omits_empty_bins:
            raise InputError(
                f"{gap}. If it saw no events, add a row with the count 0. If it was not searched, "
                "make each side an experiment of its own."
            )
        table.note(f"{gap}. HEPData leaves out empty bins, so each gap counts as 0 events.")
        low, counts = np.insert(low, gaps, high[gaps - 1]), np.insert(counts, gaps, 0.0)
    try:
        bins = Bins(np.append(low, high[-1]), counts)
    except InputError as error:
        raise InputError(f"{table.source.path}: {error}") from None
    return table.reading(bins, "bins", [*axis, column], found_unit, rows)


def read_binned(
    table: FileTable, axis: Axis, column: int, unit: object
) -> tuple[Column, Column, Column, str]:
    """Sorted low and high edges in keV, the values, and the unit that the edges had."""
    *edges, values = table.read([*axis, column], edges=axis)
    if len(axis) == 1:
        edges = _edges_around(table, edges[0])
    named = _named_edge(table, axis)
    if unit is None and headers.names_numbering(table.names[named]):
        doubt = f"{table.describe(named)} may number the bins, instead of giving their energies."
        choice = Choice("unit", "keV", "if it does give them")
        raise ask(table, doubt, [choice], "Otherwise give their edges, named low and high.")
    found_unit = energy_unit(table, named, unit)
    low, high, values = sorted_bins(
        table, *(labels.to_kev(edge, found_unit) for edge in edges), values
    )
    return low, high, values, found_unit


def _named_edge(table: FileTable, axis: Axis) -> int:
    """The column whose name speaks for the axis: people often give the unit only once."""
    beside = [c for c in table.filled if headers.names_centre(table.names[c])]
    if len(axis) == 2 and not table.axes:
        beside += [c for c in table.filled if headers.names_energy(table.names[c])]
    with_unit = [c for c in [*axis, *beside] if labels.stated_units(table.names[c])]
    if len({frozenset(labels.stated_units(table.names[c])) for c in with_unit if c in axis}) > 1:
        raise InputError(f"{table.source.path}: the edges differ in unit. Give both in one.")
    return with_unit[0] if with_unit and len(axis) == 2 else axis[0]


def sorted_bins(table: FileTable, *columns: Column) -> tuple[Column, Column, Column]:
    order = np.argsort(columns[0])
    low, high, values = (column[order] for column in columns)
    if not len(low):
        raise InputError(f"{table.source.path} holds no bins. Give a row for each.")
    if (wrong := patterns.spoilt_bins(low, high)).any():
        raise InputError(
            f"{table.locate(order[wrong.argmax()])}: the bin overlaps another, or has no width. "
            "Keep one spectrum, and give the edges of bins with the low one first."
        )
    return low, high, values


def without_open_bins(
    table: FileTable, low: Column, high: Column, values: Column
) -> tuple[Column, Column, Column]:
    closed = np.isfinite(low) & np.isfinite(high)
    if not closed.any():
        raise InputError(f"{table.source.path}: no bin has two finite edges. Give such bins.")
    for row in np.flatnonzero(~closed):
        table.note(f"{table.source.path}: {note_on_open_bin(low[row], high[row], values[row])}")
    return low[closed], high[closed], values[closed]


def _find_counts(table: FileTable, asked: int | None) -> tuple[Axis, int]:
    if (column := asked) is None:
        observed = [
            c for c in table.axes or table.numeric if headers.names_observed(table.names[c])
        ]
        is_clear = len(observed) == 1 and is_plainly_named(
            table, observed[0], headers.OBSERVED_WORDS
        )
        column = observed[0] if is_clear else None
    if column is None and table.axes:
        column = find_values(table, (), headers.COUNT_WORDS, headers.names_energy)
    axis = find_edges(table, column)
    axis = axis or tuple(c for c in table.filled if headers.names_centre(table.names[c]))[:1]
    if not axis:
        if column is not None:
            table.read([column])  # it may have a fault of its own to report
        raise InputError(
            f"{table.source.path}: no two columns beside the counts are the edges of bins. Give "
            "columns named low, high and counts; or, for bins of one width, centre and counts."
        )
    if column is None:
        column = find_values(table, axis, headers.COUNT_WORDS, headers.names_energy)
    name = table.names[column]
    is_meant = asked is not None or name.lower() in ("expected", "expected counts")
    if headers.names_expectation(name) and not (is_meant or headers.names_observed(name)):
        table.note(
            f"{table.source.path}: {table.describe(column)} is named as an expectation, but was "
            "taken for the events observed. Set column if that is meant."
        )
    return axis, column


def _edges_around(table: FileTable, centres: Column) -> list[Column]:
    steps = np.diff(centres)
    if not len(steps) or not patterns.are_equal_widths(steps):
        raise InputError(
            f"{table.source.path}: the centres are not evenly spaced, so they do not fix the "
            "bins' edges. Give columns named low, high and counts."
        )
    edges = centres[0] + steps.mean() * (np.arange(len(centres) + 1) - 0.5)
    edges[np.abs(edges) < 1e-3 * abs(steps.mean())] = 0
    return [np.minimum(edges[:-1], edges[1:]), np.maximum(edges[:-1], edges[1:])]


def _check_are_counts(table: FileTable, column: int, values: Column) -> None:
    """Refuse what the file itself declares to be weighted or cumulative."""
    subject = f"{table.source.path}: {table.describe(column)}"
    variances = [
        c
        for c in table.numeric
        if headers.names_variance(table.names[c]) and table.axes.get(c) == table.axes.get(column)
    ]
    if column in table.weighted or (
        variances and all(is_weighted(*table.read([column, c])) for c in variances)
    ):
        raise InputError(f"{subject} {WEIGHTED} or save expected counts as low, high and expected.")
    if flag := next(filter(headers.flags_processing, table.remarks_about(column)), None):
        raise InputError(
            f"{subject} does not hold the events observed, as {flag.strip()!r} says. "
            "Save the plain count of each bin, without that entry."
        )
    for other in table.numeric:
        if other != column and headers.names_weight(table.names[other]):
            table.note(f"{table.source.path}: the column {table.names[other]!r} was ignored.")
    if sign := cumulative_sign(table, [column], values):
        raise InputError(
            f"{subject} is cumulative, as {sign!r} says. Give the events in each bin, named "
            "counts, and remove that word."
        )


def _as_counts(table: FileTable, column: int, values: Column, widths: Column) -> Column:
    """Counts from counts, or from "events / 2 keV" where that gives whole numbers."""
    name, subject = table.names[column], f"{table.source.path}: {table.describe(column)}"
    per_kev = labels.per_energy(name)
    if per_kev is not None and not headers.is_per_exposure(name):
        counts = values * widths / per_kev
        if np.allclose(counts, counts.round(), rtol=2e-3, atol=0):
            if not np.allclose(counts, values):
                table.note(f"{subject} was multiplied by the bins' widths, to give counts.")
            return counts.round()
    if (
        headers.names_density(name)
        or headers.is_per_exposure(name)
        or headers.names_fraction(name)
        or headers.is_processed(name)
        or labels.is_logarithm(name)
    ):
        raise InputError(
            f"{subject} does not hold the events observed in each bin, which a fit needs. "
            "Choose another column, or convert it and name it counts."
        )
    if "expected" not in labels.words(name) and (note := note_on_counts(values)):
        table.note(f"{subject}: {note}")
    return values
