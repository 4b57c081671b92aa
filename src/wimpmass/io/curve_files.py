"""Curves in files: efficiencies, background shapes, resolutions and speed distributions.

In each reader `column` picks the column of the values, by name or by number counting from 0, and
`unit` is that of the energies or speeds in the file. These are in the column that the header
names so, or else in the first.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Set
from typing import Literal

import numpy as np

from wimpmass._util.arguments import check_choice
from wimpmass._util.errors import InputError
from wimpmass.detector.efficiency import clean_efficiency_table
from wimpmass.io.columns import energy_unit, find_column, list_columns
from wimpmass.io.file_table import Column, FileTable
from wimpmass.io.reader import read_table
from wimpmass.io.source import FilePath, Reading
from wimpmass.io.text import headers
from wimpmass.io.units import SPEED_UNITS, to_kev
from wimpmass.physics.curves import Curve
from wimpmass.physics.halos import TabulatedHalo

MAX_CURVE_ROWS = 1_000_000

_EFFICIENCY_WORDS = {"efficiency", "eff", "acceptance", "acc", "effizienz", "efficacité"}
_BACKGROUND_WORDS = {"background", "bkg", "rate", "counts", "events", "dru", "density"}
_RESOLUTION_WORDS = {"resolution", "sigma", "σ"}
_HALO_WORDS = {"density", "f", "fv", "pdf", "probability"}
_SPEED_WORDS = {"v", "speed", "velocity"}
_SPEED_UNIT = re.compile(
    r"(?<![a-z])(?:([kc]?m)(?:[/_]| ?/ ?|_per_)s(?![a-z])|v ?/ ?c\b|[(\[]c[)\]])"
)


def read_efficiency(
    path: FilePath, *, column: str | int | None = None, unit: str | None = None
) -> Reading[Curve]:
    """An efficiency from 0 to 1 against keV. Outside its range it keeps its end values."""
    table, x, y = _open(path, column, headers.names_energy, _EFFICIENCY_WORDS)
    found_unit, notes = energy_unit(table, x, unit)
    energies, values = table.read([x, y])
    if "%" in table.names[y] or "percent" in table.names[y].lower():
        # Cells such as "45%" are fractions already.
        if values.max(initial=0) > 1:
            values /= 100
        else:
            notes.append(
                f"{table.source.path}: the header says percent, but the efficiency never exceeds "
                "1, so it is read as fractions."
            )
    curve = _curve(table, to_kev(energies, found_unit), values, notes, "hold")
    curve, changes = clean_efficiency_table(curve, f"{table.source.path}: the efficiency")
    return Reading(curve, (*table.notes, *notes, *changes), table.source.sha256)


def read_background(
    path: FilePath, *, column: str | int | None = None, unit: str | None = None
) -> Reading[Curve]:
    """A background's rate per energy against keV, in any normalisation; zero outside its range."""
    table, x, y = _open(path, column, headers.names_energy, _BACKGROUND_WORDS)
    found_unit, notes = energy_unit(table, x, unit)
    energies, values = table.read([x, y])
    curve = _curve(table, to_kev(energies, found_unit), values, notes, "zero")
    return Reading(curve, (*table.notes, *notes), table.source.sha256)


def read_resolution(
    path: FilePath, *, column: str | int | None = None, unit: str | None = None
) -> Reading[Curve]:
    """σ in keV against keV. In the file σ has its header's unit, or else that of the energies."""
    table, x, y = _open(path, column, headers.names_energy, _RESOLUTION_WORDS)
    if re.search(r"fwhm|%|percent|relative|/ ?E\b", table.names[y], re.IGNORECASE):
        raise InputError(
            f"{table.source.path}: {table.describe(y)} is not a Gaussian σ in a unit of energy. "
            "Convert it: σ is the FWHM over 2.355, or the relative resolution times the energy."
        )
    found_unit, notes = energy_unit(table, x, unit)
    energies, widths = table.read([x, y])
    width_unit = min(headers.stated_units(table.names[y]), default=found_unit)
    curve = _curve(table, to_kev(energies, found_unit), to_kev(widths, width_unit), notes, "hold")
    return Reading(curve, (*table.notes, *notes), table.source.sha256)


def read_halo(
    path: FilePath, *, column: str | int | None = None, unit: str | None = None
) -> Reading[TabulatedHalo]:
    """The speed distribution f₁(v) in the laboratory, in any normalisation.

    `unit` is "km/s" (the default), "m/s", "cm/s" or "c".
    """
    table, x, y = _open(path, column, _names_speed, _HALO_WORDS)
    speeds, values = table.read([x, y])
    notes: list[str] = []
    curve = _curve(table, speeds * SPEED_UNITS[_speed_unit(table, x, unit)], values, notes, "zero")
    if curve.x[-1] < 1:
        raise InputError(
            f"{table.source.path}: the highest speed is {curve.x[-1]:g} km/s. "
            'If the speeds are fractions of the speed of light, set unit = "c".'
        )
    if curve.x[0] < 0.05 * curve.x[-1] and curve.y[0] == curve.y.max() > curve.y[-1]:
        notes.append(
            f"{table.source.path}: the curve is highest at its lowest speed, as η(v) or f(v) "
            "would be. It is taken as the speed distribution f₁(v), which includes the factor v²."
        )
    try:
        halo = TabulatedHalo(curve.x, curve.y)
    except InputError as error:
        raise InputError(f"{table.source.path}: {error}") from None
    return Reading(halo, (*table.notes, *notes), table.source.sha256)


def _open(
    path: FilePath, column: object, names_abscissa: Callable[[str], bool], value_words: Set[str]
) -> tuple[FileTable, int, int]:
    """The table, the column of its abscissae and the column of its values."""
    table = read_table(path, max_rows=MAX_CURVE_ROWS)
    if len(table.filled) < 2:
        raise InputError(
            f"{table.source.path}: a curve needs two columns of numbers, "
            f"but the file has {len(table.filled)}."
        )
    asked = None if column is None else find_column(table, column)

    def names_values(candidate: int) -> bool:
        return not value_words.isdisjoint(headers.words(table.names[candidate]))

    named = [c for c in table.filled if names_abscissa(table.names[c]) and not names_values(c)]
    x = named[0] if len(named) == 1 else table.filled[0]
    if len(named) > 1 or headers.names_edge(table.names[x]) or headers.names_index(table.names[x]):
        raise InputError(
            f"{table.source.path}: it is not clear which of {list_columns(table, table.filled)} "
            "the curve runs along. Name just one as the energy or speed; for bins, give centres."
        )
    if asked == x:
        raise InputError(
            f"{table.source.path}: {table.describe(x)} is what the curve runs along. "
            "Set column to the column of its values; columns count from 0."
        )
    if asked is not None:
        return table, x, asked
    others = [c for c in table.filled if c != x]
    clear = [c for c in others if names_values(c) and not _names_band(table.names[c], value_words)]
    for candidates in (others, clear):
        if len(candidates) == 1:
            return table, x, candidates[0]
    raise InputError(
        f"{table.source.path}: the values could be in {list_columns(table, others)}. "
        "Choose with column = a name, or a number counting from 0."
    )


def _names_band(name: str, value_words: Set[str]) -> bool:
    """Whether a column is an error or a limit of the values, such as "efficiency_err"."""
    rest = " ".join(word for word in headers.words(name) if word not in value_words)
    return headers.names_spread(rest) or headers.names_edge(rest)


def _names_speed(name: str) -> bool:
    return not _SPEED_WORDS.isdisjoint(headers.words(name))


def _speed_unit(table: FileTable, column: int, unit: object) -> str:
    match = _SPEED_UNIT.search(table.names[column].lower())
    stated = match and (f"{match[1]}/s" if match[1] else "c")
    if unit is None:
        return stated or "km/s"
    given = check_choice("speed unit", unit, SPEED_UNITS)
    if stated and stated != given:
        raise InputError(
            f"{table.source.path}: the header says {stated}, but unit is {given!r}. "
            "Leave out unit, or correct the header."
        )
    return given


def _curve(
    table: FileTable, x: Column, y: Column, notes: list[str], outside: Literal["hold", "zero"]
) -> Curve:
    """The curve through the rows. A note on averaged rows is added to `notes`."""
    curve = Curve(x, y, outside=outside, what=f"{table.source.path}: the curve")
    if (
        len(curve.x) < len(x)
        and (changed := np.flatnonzero(~np.isclose(curve(x), y, 1e-12, 0))).size
    ):
        notes.append(
            f"{table.locate(int(changed[0]))}: rows with the same first value were averaged, here "
            f"and wherever else they occur ({len(x)} rows give {len(curve.x)} points)."
        )
    return curve
