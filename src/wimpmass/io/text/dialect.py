"""Tell the separator and the decimal mark of a text table from its first rows."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TypeVar

from wimpmass.io.text.headers import has_energy_word, is_unit_cell
from wimpmass.io.text.line import (
    Line,
    is_ambiguous,
    is_number,
    shorten,
    split_cells,
    without_trailing_blanks,
)

Item = TypeVar("Item")

_QUOTED = re.compile(r'"[^"]*"')
_ONE_COMMA_NUMBER = re.compile(r"([-+]?\d+),(\d+(?:[eEdD][-+]?\d+)?)")


def most_common(items: Sequence[Item]) -> Item:
    """A tie goes to the later item, since titles come first."""
    return Counter(reversed(items)).most_common(1)[0][0]


def own_delimiter(line: Line) -> str | None:
    bare = _QUOTED.sub("0", line.content)
    if ";" in bare or "|" in bare:
        return ";" if ";" in bare else "|"
    if "\t" in bare and not re.search(r",\s*\t|\t\s*,\s", bare):
        return "\t"
    words = bare.split()
    decimal_commas = len(words) > 1 and all(
        _ONE_COMMA_NUMBER.fullmatch(word) for word in words if "," in word
    )
    return "," if "," in bare and (not decimal_commas or "%" in words) else None


def common_delimiter(content: Sequence[Line], numeric: Sequence[Line]) -> str | None:
    delimiter = most_common([own_delimiter(line) for line in numeric])
    # "Ge 1,5" is a label and 1.5, unless a header such as "detector,energy" parts at the comma.
    width = most_common([len(split_cells(line.content, ",")) for line in numeric])
    headers = [split_cells(line.content, ",") for line in content if line not in numeric]
    if delimiter is None and any(
        len(names) == width > 1 and not any(map(is_unit_cell, names)) for names in headers
    ):
        return ","
    return delimiter


def tabs_only_align(rows: Sequence[Line], above: Sequence[Line]) -> bool:
    """Whether tabs are mixed with blanks or doubled, instead of marking one cell each."""
    by_tab = [without_trailing_blanks(split_cells(row.content, "\t")) for row in rows]
    by_blank = [split_cells(row.content, None) for row in rows]
    if len({len(cells) for cells in by_blank}) > 1:
        return False
    patterns = {tuple(map(bool, cells)) for cells in by_tab}
    if len(patterns) > 1 or len(by_blank[0]) == 1 == len(by_tab[0]):
        return True
    if all(map(is_number, by_blank[0])) and len(by_blank[0]) > sum(map(bool, by_tab[0])):
        return True
    header = without_trailing_blanks(split_cells(above[-1].label, "\t")) if above else by_tab[0]
    return "" in by_tab[0] and len(header) < len(by_tab[0])


def commas_are_decimal(
    path: Path, rows: Sequence[Line], above: Sequence[Line], notes: list[str]
) -> bool:
    """Whether lines such as "4,25" are one number each, and not two whole numbers."""
    texts = [row.content.strip() for row in rows]
    matches = [_ONE_COMMA_NUMBER.fullmatch(text) for text in texts if "," in text]
    pairs = [match for match in matches if match]
    if 2 * len(pairs) <= len(matches):
        return False
    header = without_trailing_blanks(split_cells(above[-1].label, ",")) if above else []
    two_names = len(header) == 2 and not (has_energy_word(header[0]) and is_unit_cell(header[1]))
    if two_names and not above[-1].is_comment:
        return False
    if len(matches) < len(texts) or any(re.match(r"0\d", pair[2]) for pair in pairs):
        return True
    if header and not two_names and not above[-1].is_comment:
        return True
    firsts = [float(pair[1]) for pair in pairs]
    if len(firsts) > 2 and firsts == [firsts[0] + step for step in range(len(firsts))]:
        return False
    is_decimal = bool(header) and not two_names
    where = f"{path}, line {rows[0].number}: {shorten(texts[0])!r}"
    notes.append(
        f"{where} was read as one number with a decimal comma. If it is two, name both in a header."
        if is_decimal
        else f"{where} was read as two whole numbers. If the comma is a decimal mark, "
        "put the column's name, with no #, on a line above the numbers."
    )
    return is_decimal


def decimal_mark(cells: Sequence[list[str]], delimiter: str | None) -> str:
    numbers = [cell for row in cells for cell in row if is_number(cell)]
    last_marks = {re.sub(r"[^.,]", "", cell)[-1:] for cell in numbers if not is_ambiguous(cell)}
    if "," in last_marks and "." not in last_marks:
        return ","
    # Spreadsheets write semicolons just where the comma is the decimal mark.
    return "," if delimiter == ";" and not any("." in cell for cell in numbers) else "."
