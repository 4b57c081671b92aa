"""Curves in files: efficiencies, quenching factors, background shapes and resolutions."""

from __future__ import annotations

import re
from collections.abc import Set
from typing import Literal, NamedTuple

import numpy as np

from wimpmass._util.arguments import check_choice
from wimpmass._util.errors import InputError
from wimpmass.detector import labels
from wimpmass.detector.efficiency import clean_efficiency_table
from wimpmass.io.bin_files import read_binned, without_open_bins
from wimpmass.io.columns import Axis, find_curve, swapped_axes
from wimpmass.io.evidence import Choice, ask, cumulative_sign, energy_unit
from wimpmass.io.file_table import Column, FileTable
from wimpmass.io.reader import read_table
from wimpmass.io.source import FilePath, Reading
from wimpmass.io.text import headers, patterns
from wimpmass.physics.curves import Curve

_HIGHEST_FRACTION = 1.02  # a measured efficiency may overshoot a little
_NOT_SIGMA = re.compile(
    r"fwhm|%|percent|relative|(?<![a-z])rel(?![a-z])|variance|\^2|²|/ ?E\b", re.IGNORECASE
)

MAX_CURVE_ROWS = 1_000_000

ColumnName = str | int | None


def read_efficiency(
    path: FilePath,
    *,
    column: ColumnName = None,
    unit: str | None = None,
    axis: ColumnName = None,
    sheet: ColumnName = None,
) -> Reading[Curve]:
    """An efficiency from 0 to 1 against keV. Outside its range it keeps its end values.

    Args:
        path: a file of any supported format.
        column: the values' name, qualifier or number, counting from 0. A clear file needs none.
        unit: that of the energies in the file; by default the header's, or else keV.
        axis: as `column`, for the energies.
        sheet: a workbook's sheet, by name or number.

    Returns:
        A reading, whose `value` is the curve against keV and whose `notes` are any doubts.
    """
    rows = read_rows(path, column, unit, axis, sheet, headers.EFFICIENCY_WORDS)
    table, values = rows.table, rows.values
    if _is_in_percent(rows):
        if values.max(initial=0) > _HIGHEST_FRACTION:
            values /= 100
        else:
            table.note(
                f"{table.source.path}: the header says percent, but the efficiency stays near or "
                "below 1, so it is read as fractions."
            )
    elif axis is None:
        _check_not_swapped(rows)
    what = f"{table.source.path}: the efficiency"
    curve, changes = clean_efficiency_table(curve_through(rows, "hold"), what)
    table.notes.extend(changes)
    return rows.reading(curve, "efficiency")


def read_efficiency_uncertainty(
    path: FilePath,
    *,
    column: ColumnName = None,
    unit: str | None = None,
    axis: ColumnName = None,
    sheet: ColumnName = None,
) -> Reading[Curve]:
    """An efficiency's relative σ against keV. Unlike an efficiency, it may be negative."""
    # No word picks the column: an error beside the efficiency is as often absolute as relative.
    rows = read_rows(path, column, unit, axis, sheet, frozenset())
    if _is_in_percent(rows):
        rows = rows._replace(values=rows.values / 100)
    elif axis is None:
        _check_not_swapped(rows)
    curve = curve_through(rows, "hold")
    if curve.y.max() > 1:  # no fractions, but perhaps percentages that do not say so
        curve, changes = clean_efficiency_table(curve, f"{rows.table.source.path}: the uncertainty")
        rows.table.notes.extend(changes)
    return rows.reading(curve, "relative uncertainty")


def _is_in_percent(rows: Rows) -> bool:
    """Whether the header says so, and the cells, unlike "45%", are not fractions already."""
    says_so = "%" in rows.name or "percent" in rows.name.lower()
    return says_so and not rows.table.has_percent_signs(rows.column)


def _check_not_swapped(rows: Rows) -> None:
    """Refuse a table of fractions in which only the axis looks like them."""
    table, x = rows.table, rows.axis[0]
    are_both_named = headers.names_energy(table.names[x]) and headers.names_fraction(rows.name)
    looks_like_fractions = [c.max(initial=0) < 1.1 for c in (table.head(x), rows.values)]
    if rows.high is None and not are_both_named and looks_like_fractions == [True, False]:
        raise swapped_axes(table, x, rows.column)


def read_background(
    path: FilePath,
    *,
    column: ColumnName = None,
    unit: str | None = None,
    axis: ColumnName = None,
    sheet: ColumnName = None,
    quantity: str | None = None,
) -> Reading[Curve]:
    """A background's rate per energy against keV, in any normalisation; zero outside its range.

    Args:
        path: a file of any supported format.
        column, unit, axis, sheet: as for `read_efficiency`.
        quantity: whether bins hold "counts" or a "density", where the header does not say.

    Returns:
        A reading, whose `value` is the curve against keV and whose `notes` are any doubts.
    """
    rows = read_rows(path, column, unit, axis, sheet, headers.BACKGROUND_WORDS)
    if quantity is not None:
        check_choice("quantity", quantity, ("counts", "density"))
    return rows.reading(curve_through(as_density(rows, quantity), "zero"), "background")


def read_quenching(
    path: FilePath,
    *,
    column: ColumnName = None,
    unit: str | None = None,
    axis: ColumnName = None,
    sheet: ColumnName = None,
) -> Reading[Curve]:
    """A quenching factor against the recoil energy. Outside its range it keeps its end values.

    Args:
        path: a file of any supported format.
        column, unit, axis, sheet: as for `read_efficiency`.

    Returns:
        A reading, whose `value` is the curve against keV and whose `notes` are any doubts.
    """
    rows = read_rows(path, column, unit, axis, sheet, headers.QUENCHING_WORDS)
    table = rows.table
    if labels.stated_units(rows.name) and "/" not in rows.name:
        raise InputError(
            f"{table.source.path}: {table.describe(rows.column)} is an energy. Divide it by the "
            "recoil energy, and name it quenching."
        )
    if any(note.endswith(labels.NEEDS_QUENCHING) for note in table.notes):
        if labels.is_electron_equivalent(table.names[rows.axis[0]]):
            raise InputError(
                f"{table.source.path}: the quenching factor runs along keVee. Divide those "
                "energies by the factor, to give it against the recoil energy."
            )
        table.notes[:] = [note for note in table.notes if not note.endswith(labels.NEEDS_QUENCHING)]
    if _is_in_percent(rows) and rows.values.max(initial=0) > 1:
        rows = rows._replace(values=rows.values / 100)
    return rows.reading(curve_through(rows, "hold"), "quenching")


def read_resolution(
    path: FilePath,
    *,
    column: ColumnName = None,
    unit: str | None = None,
    axis: ColumnName = None,
    sheet: ColumnName = None,
) -> Reading[Curve]:
    """σ in keV against keV. In the file σ has its header's unit, or else that of the energies.

    Args:
        path: a file of any supported format.
        column, unit, axis, sheet: as for `read_efficiency`.

    Returns:
        A reading, whose `value` is the curve against keV and whose `notes` are any doubts.
    """
    rows = read_rows(path, column, unit, axis, sheet, headers.RESOLUTION_WORDS)
    table = rows.table
    if _NOT_SIGMA.search(rows.name) or table.has_percent_signs(rows.column):
        raise InputError(
            f"{table.source.path}: {table.describe(rows.column)} is not a Gaussian σ in a unit of "
            "energy. Convert it, and name it sigma: σ is the FWHM over 2.355, or the relative "
            "resolution times the energy."
        )
    stated = labels.stated_units(rows.name)
    for remark in (
        ()
        if stated
        else [*filter(headers.names_spread, table.remarks), *table.remarks_on.get(rows.column, ())]
    ):
        if _NOT_SIGMA.search(remark) or labels.stated_units(remark) - {rows.unit}:
            raise InputError(
                f"{table.source.path}: the values may be σ in {rows.unit}, or as in the remark "
                f"{remark.strip()!r}. Give σ, under a header such as: E [{rows.unit}], sigma [eV]"
            )
    labels.to_kev(rows.values, min(stated, default=rows.unit))
    return rows.reading(curve_through(rows, "hold"), "resolution")


def read_structure_factor(
    path: FilePath,
    *,
    column: ColumnName = None,
    unit: str | None = None,
    axis: ColumnName = None,
    sheet: ColumnName = None,
) -> Reading[Curve]:
    """One term of a spin structure factor against keV."""
    # No word picks the column: the terms' names are too alike to guess among them.
    rows = read_rows(path, column, unit, axis, sheet, frozenset())
    return rows.reading(curve_through(rows, "hold"), "structure factor")


class Rows(NamedTuple):
    """A curve's values, at points (`high` is None) or in bins from `low` to `high`."""

    table: FileTable
    axis: Axis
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
    x, y = find_curve(table, column, axis, headers.names_energy, words)
    if len(x) == 2:
        low, high, values, found_unit = read_binned(table, x, y, unit)
        return Rows(table, x, y, found_unit, low, high, values)
    energies, values = table.read([*x, y])
    found_unit = energy_unit(table, x[0], unit)
    return Rows(table, x, y, found_unit, labels.to_kev(energies, found_unit), None, values)


def as_density(rows: Rows, quantity: str | None) -> Rows:
    """The rows as values per unit of the axis."""
    table, subject = rows.table, rows.table.describe(rows.column)
    as_given = Choice("quantity", "density", "if they are per unit of the axis")
    if quantity is None and (
        sign := cumulative_sign(table, [*rows.axis, rows.column], rows.values)
    ):
        doubt = f"the values may be cumulative, or quantiles, as {sign!r} says."
        raise ask(table, doubt, [as_given], "Otherwise give their derivative, without that word.")
    if quantity is None and headers.names_density(rows.name):
        quantity = "density"
    elif quantity is None and headers.names_counts(rows.name):
        quantity = "counts"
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
    if labels.is_logarithm(rows.name):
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
