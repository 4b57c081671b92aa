"""The rule by which every file is read.

1. What the user says (`column`, `axis`, `unit`, `quantity`) wins.
2. What a real header says comes next. `text/names.py` tells a header from a title, and
   `formats/named_arrays.py` applies the units, scales and fill values of the other formats.
3. A remark decides nothing. It can only raise a question.
4. The numbers check the reading (`text/patterns.py`). Where two readings remain, the reader
   refuses with `ask`, which names each one and the setting that chooses it.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from wimpmass._util.arguments import check_choice
from wimpmass._util.errors import InputError
from wimpmass._util.numerals import shorten
from wimpmass.detector import labels
from wimpmass.io.file_table import Column, FileTable
from wimpmass.io.text import headers, patterns
from wimpmass.io.units import SPEED_UNITS, check_energy_unit

_MOST_CHOICES = 20


class Choice(NamedTuple):
    """A setting, and the reading that it stands for."""

    key: str
    value: str | int
    meaning: str

    def __str__(self) -> str:
        return f"{self.key} = {json.dumps(self.value, ensure_ascii=False)} {self.meaning}".strip()


def ask(table: FileTable, doubt: str, choices: Iterable[Choice], otherwise: str = "") -> InputError:
    """The refusal of a file that can be read in several ways."""
    offered = [str(choice) for choice in choices]
    listed = ", or ".join(offered[:_MOST_CHOICES]) + ", ..." * (len(offered) > _MOST_CHOICES)
    sentences = [f"{table.source.path}: {doubt}", f"Set {listed}." * bool(offered), otherwise]
    return InputError(" ".join(filter(None, [*sentences, *table.notes])))


def column_choices(table: FileTable, key: str, columns: Iterable[int]) -> list[Choice]:
    return [
        Choice(key, column, f"for {table.label(column)!r}" if table.label(column) else "")
        for column in columns
    ]


def energy_unit(table: FileTable, column: int, unit: object) -> str:
    """The unit of a column that has been read. Doubts about it join the table's notes."""
    given = None if unit is None else check_energy_unit(unit)
    chosen = _settle_unit(table, column, given, labels.stated_units, "keV")
    remarks = [str(unit or ""), *filter(headers.may_describe_values, table.remarks_about(column))]
    if note := labels.note_on_scale(table.names[column], remarks, has_unit=bool(given)):
        table.note(f"{table.source.path}: {note}")
    return chosen


def speed_unit(table: FileTable, column: int, unit: object) -> str:
    given = None if unit is None else check_choice("speed unit", unit, SPEED_UNITS)
    return _settle_unit(table, column, given, headers.stated_speed_units, "km/s")


def doubt_on_scale(table: FileTable, column: int) -> str:
    """What the file says that may change the numbers read, and that was not applied; else ""."""
    said = [
        *filter(headers.changes_numbers, table.remarks_about(column)),
        *(
            table.names[c]
            for c in table.filled
            if c != column and headers.names_scale(table.names[c])
        ),
    ]
    doubts = [*table.doubts_met, *(f"{shorten(one.strip())!r} is not applied" for one in said)]
    return doubts[0] if doubts else ""


def cumulative_sign(table: FileTable, columns: Sequence[int], values: Column) -> str:
    """The name or the remark which says that these values add up row by row; else ""."""
    remarks = [remark for c in columns for remark in table.remarks_about(c)]
    is_monotonic = patterns.is_sorted(values, strictly=False)
    said = [*(table.names[c] for c in columns), *remarks * is_monotonic]
    return shorten(next(filter(headers.is_cumulative, said), "").strip())


def _settle_unit(
    table: FileTable,
    column: int,
    given: str | None,
    units_in: Callable[[str], set[str]],
    default: str,
) -> str:
    name = table.names[column]
    stated = units_in(name)
    if given:
        if stated and given not in stated:
            table.note(
                f"{table.source.path}: the header says {' and '.join(sorted(stated))} ({name!r}), "
                f"but the values were read in {given}, as unit says."
            )
        return given
    doubt = doubt_on_scale(table, column)
    if labels.is_rescaled(name):
        doubt = f"{table.describe(column)} is a logarithm, or has a factor in its unit"
    if doubt:
        meaning = "if the numbers are plain values in that unit"
        raise ask(
            table,
            f"{doubt}.",
            [Choice("unit", min(stated, default=default), meaning)],
            "Otherwise name their unit, or convert them first.",
        )
    # A header outranks the remarks above it, but one further down may head a second table.
    rivals = [*(() if stated else table.remarks_about(column)), *table.remarks_below]
    said_by = dict.fromkeys(sorted(stated), f"as in {name!r}") or {default: "by default"}
    for remark in rivals:
        for unit in sorted(headers.claimed_units(remark, units_in)):
            said_by.setdefault(unit, f"as in the remark {shorten(remark.strip())!r}")
    if len(said_by) > 1:
        raise ask(
            table,
            f"{table.describe(column)} may be in "
            + ", or in ".join(f"{unit}, {source}" for unit, source in said_by.items())
            + ".",
            [Choice("unit", unit, "") for unit in said_by],
            "If the unit changes within the file, split the file." * bool(table.remarks_below),
        )
    return next(iter(said_by))
