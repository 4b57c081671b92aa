"""From the rows of a table, at points or in bins, to a curve."""

from __future__ import annotations

from collections.abc import Set
from typing import Literal, NamedTuple

import numpy as np

from wimpmass._util.errors import InputError
from wimpmass.io.bin_files import read_binned, without_open_bins
from wimpmass.io.evidence import Choice, ask, energy_unit
from wimpmass.io.file_table import Column, FileTable
from wimpmass.io.reader import read_table
from wimpmass.io.source import FilePath, Reading
from wimpmass.io.text import headers, patterns, roles
from wimpmass.io.units import to_kev
from wimpmass.physics.curves import Curve

MAX_CURVE_ROWS = 1_000_000

ColumnName = str | int | None


class Rows(NamedTuple):
    """A curve's values, at points (`high` is None) or in bins from `low` to `high`."""

    table: FileTable
    axis: roles.Axis
    column: int
    unit: str
    low: Column
    high: Column | None
    values: Column

    @property
    def name(self) -> str:
        return self.table.names[self.column]

    def reading(self, curve: Curve, kind: str) -> Reading[Curve]:
        columns = [*self.axis, self.column]
        return self.table.reading(curve, kind, columns, self.unit, len(self.values))


def read_rows(
    path: FilePath, column: object, unit: object, axis: object, sheet: object, words: Set[str]
) -> Rows:
    """A file's curve against keV. `words` are those by which a header may name its values."""
    table = read_table(path, max_rows=MAX_CURVE_ROWS, sheet=sheet)
    x, y = roles.find_curve(table, column, axis, headers.names_energy, words)
    if len(x) == 2:
        low, high, values, found_unit = read_binned(table, x, y, unit)
        return Rows(table, x, y, found_unit, low, high, values)
    energies, values = table.read([*x, y])
    found_unit = energy_unit(table, x[0], unit)
    return Rows(table, x, y, found_unit, to_kev(energies, found_unit), None, values)


def as_density(rows: Rows, quantity: str | None) -> Rows:
    """The rows as values per unit of the axis."""
    table, subject = rows.table, rows.table.describe(rows.column)
    if quantity is None and headers.names_density(rows.name):
        quantity = "density"
    elif quantity is None and headers.names_counts(rows.name):
        quantity = "counts"
    as_given = Choice("quantity", "density", "if they are per unit of the axis")
    if rows.high is None:
        spacings = np.diff(np.unique(rows.low))
        is_outline = len(spacings) + 1 < len(rows.low)
        if quantity == "counts" and len(spacings) and not patterns.are_equal_widths(spacings):
            doubt = f"{subject} holds counts, but {'its steps' if is_outline else 'its points'} "
            raise ask(
                table,
                doubt + "are unevenly spaced, and counts in wider bins are larger.",
                [as_given],
                "Otherwise give columns named low, high and counts.",
            )
        return rows
    low, high, values = without_open_bins(table, rows.low, rows.high, rows.values)
    if quantity is None and not patterns.are_equal_widths(high - low):
        in_bins = Choice("quantity", "counts", "if the values are each bin's total")
        raise ask(table, f"the bins of {subject} differ in width.", [in_bins, as_given])
    density = values / (high - low) if quantity == "counts" else values
    return rows._replace(low=low, high=high, values=density)


def curve_through(rows: Rows, outside: Literal["hold", "zero"]) -> Curve:
    """The curve that is linear between points, or level within each bin."""
    path = rows.table.source.path
    if headers.is_logarithm(rows.name):
        raise InputError(
            f"{path}: {rows.table.describe(rows.column)} is a logarithm. Convert it, and rename it."
        )
    x, y = (rows.low, rows.values) if rows.high is None else _outline(rows, rows.high, outside)
    if len(x) > 2 and patterns.are_stacked_curves(x, y):
        raise InputError(
            f"{path}: the rows start over, so they may be two curves or one that is not sorted. "
            "Keep one curve in the file, with its rows in order."
        )
    return Curve(x, y, outside=outside, what=f"{path}: the curve")


def _outline(rows: Rows, high: Column, outside: str) -> tuple[Column, Column]:
    meet = patterns.meet(rows.low, high)
    high = np.append(np.where(meet, rows.low[1:], high[:-1]), high[-1])
    x, y = np.column_stack([rows.low, high]).ravel(), np.repeat(rows.values, 2)
    gaps = np.flatnonzero(~meet)
    if gaps.size:
        rows.table.note(
            f"{rows.table.source.path}: no bin covers {high[gaps[0]]:g}–{rows.low[gaps[0] + 1]:g}, "
            f"so the curve is {'zero' if outside == 'zero' else 'a straight line'} in each gap."
        )
    if outside == "zero":
        places = np.repeat(2 * gaps + 2, 2)
        ends = np.column_stack([high[gaps], rows.low[gaps + 1]]).ravel()
        x, y = np.insert(x, places, ends), np.insert(y, places, 0.0)
    # A curve that holds its end values covers an open bin with one edge.
    return x[np.isfinite(x)], y[np.isfinite(x)]
