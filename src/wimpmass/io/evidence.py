"""The rule by which every file is read.

1. What the user says (`column`, `axis`, `unit`, `quantity`) wins.
2. What a real header says comes next. `text/names.py` tells a header from a title.
3. A remark decides nothing. It can only raise a question.
4. The numbers check the reading (`text/patterns.py`). Where two readings remain, the reader
   refuses with `ask`, which names each one and the setting that chooses it.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable
from typing import NamedTuple

from wimpmass._util.arguments import check_choice
from wimpmass._util.errors import InputError
from wimpmass.detector import labels
from wimpmass.io.file_table import FileTable
from wimpmass.io.text import headers
from wimpmass.io.text.line import shorten
from wimpmass.io.units import SPEED_UNITS, check_energy_unit

_MOST_CHOICES = 20

# The ends of the notes that a detector's own settings can answer.
NEEDS_QUENCHING = "Without the detector's quenching, the mass will be wrong."
NEEDS_RESPONSE = "Convert it to keV or give the detector's response, or the mass will be wrong."
TAKEN_AS_KEV = "so the values were taken as keV."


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
    name, path = table.names[column], table.source.path
    said = [name, str(unit or ""), *filter(headers.may_describe_values, table.remarks)]
    if any(map(labels.is_electron_equivalent, said)):
        table.note(
            f"{path}: the energies are electron-equivalent (keVee), not nuclear-recoil energies. "
            + NEEDS_QUENCHING
        )
    elif not labels.stated_units(name) and (
        signal := next(filter(labels.is_detector_signal, said), None)
    ):
        table.note(
            f"{path}: {signal.strip()!r} is a detector signal such as photoelectrons, not "
            f"nuclear-recoil energy. {NEEDS_RESPONSE}"
        )
    elif not given and (unknown := labels.unknown_unit("; ".join(said))):
        table.note(f"{path}: the unit {unknown!r} is not known, {TAKEN_AS_KEV}")
    return chosen


def speed_unit(table: FileTable, column: int, unit: object) -> str:
    given = None if unit is None else check_choice("speed unit", unit, SPEED_UNITS)
    return _settle_unit(table, column, given, headers.stated_speed_units, "km/s")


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
    if labels.is_rescaled(name):
        raise ask(
            table,
            f"{table.describe(column)} is a logarithm, or has a factor in its unit.",
            [Choice("unit", min(stated, default=default), "if the numbers are plain values")],
            "Otherwise convert them first.",
        )
    # A header outranks the remarks above it, but one further down may head a second table.
    rivals = [*(() if stated else table.remarks), *table.remarks_below]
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
