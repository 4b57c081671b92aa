"""Halos in files: the speed distribution f₁(v), or its integral η(v)."""

from __future__ import annotations

from wimpmass._util.arguments import check_choice
from wimpmass._util.errors import InputError
from wimpmass.io.bin_files import sorted_bins
from wimpmass.io.columns import find_curve
from wimpmass.io.curve_files import MAX_CURVE_ROWS, ColumnName, Rows, as_density, curve_through
from wimpmass.io.evidence import Choice, ask, speed_unit
from wimpmass.io.reader import read_table
from wimpmass.io.source import FilePath, Reading
from wimpmass.io.text import headers
from wimpmass.io.units import SPEED_UNITS
from wimpmass.physics.halo_tables import TabulatedEta, TabulatedHalo, starts_at_rest
from wimpmass.physics.halos import FASTEST_WIMP, SLOWEST_HALO

_TOP_SPEED_OF_ANY_HALO = 100.0  # km/s; serves to suggest a unit


def read_halo(
    path: FilePath,
    *,
    column: ColumnName = None,
    unit: str | None = None,
    axis: ColumnName = None,
    sheet: ColumnName = None,
    quantity: str | None = None,
) -> Reading[TabulatedHalo | TabulatedEta]:
    """Read a halo in the laboratory, in any normalisation.

    Args:
        path: a table of speeds and values.
        column, axis, sheet: as for `read_efficiency`.
        unit: of the speeds: "km/s" (the default), "m/s", "cm/s" or "c".
        quantity: "density" for the speed distribution f₁(v), "counts" for the WIMPs in each bin
            of speed, or "eta" for η(v) = ∫_v f₁(u)/u du.

    Returns:
        A reading, as from `read_events`, whose `value` is a `TabulatedHalo` or a `TabulatedEta`.
    """
    table = read_table(path, max_rows=MAX_CURVE_ROWS, sheet=sheet)
    x, y = find_curve(table, column, axis, headers.names_speed, headers.HALO_WORDS)
    *speeds, values = table.read([*x, y], edges=x if len(x) == 2 else ())
    found_unit = speed_unit(table, x[0], unit)
    speeds = [given * SPEED_UNITS[found_unit] for given in speeds]
    if len(x) == 2:
        rows = Rows(table, x, y, found_unit, *sorted_bins(table, *speeds, values))
    else:
        rows = Rows(table, x, y, found_unit, speeds[0], None, values)
    _check_speeds(rows)
    if quantity is None:
        quantity = "eta" if _holds_eta(rows) else None
    else:
        check_choice("quantity", quantity, ("density", "counts", "eta"))
    curve = curve_through(rows if quantity == "eta" else as_density(rows, quantity), "zero")
    try:
        halo = (TabulatedEta if quantity == "eta" else TabulatedHalo)(curve.x, curve.y)
    except InputError as error:
        raise InputError(f"{table.source.path}: {error}") from None
    kind = "η(v)" if quantity == "eta" else "f₁(v)"
    return table.reading(halo, kind, [*x, y], found_unit, len(values))


def _check_speeds(rows: Rows) -> None:
    top = rows.low[rows.values > 0].max(initial=0) if rows.high is None else rows.low.max()
    if top > FASTEST_WIMP or 0 < top < SLOWEST_HALO:
        in_file = top / SPEED_UNITS[rows.unit]
        choices = [
            Choice("unit", unit, "")
            for unit, factor in SPEED_UNITS.items()
            if _TOP_SPEED_OF_ANY_HALO < in_file * factor < FASTEST_WIMP
        ]
        raise ask(rows.table, f"no halo's speeds reach {top:g} km/s and end there.", choices)


def _holds_eta(rows: Rows) -> bool:
    if headers.names_eta(rows.name):
        return True
    curve = curve_through(rows, "zero")
    if rows.high is None and headers.names_least_speed(rows.table.names[rows.axis[0]]):
        sign = "it runs along v_min"
    elif rows.high is None and starts_at_rest(curve.x) and curve.y[0] >= 0.99 * curve.y.max():
        sign = "it is highest at its lowest speed"
    else:
        return False
    raise ask(
        rows.table,
        f"the table seems to hold η(v), not the speed distribution f₁(v): {sign}.",
        [
            Choice("quantity", "eta", "to read it as η(v)"),
            Choice("quantity", "density", "if it is f₁(v), with its factor v²"),
        ],
    )
