"""What the first lines of a text table show: its separator, decimal mark, header and first row."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from wimpmass._util.errors import InputError
from wimpmass._util.numerals import is_ambiguous, is_number, shorten
from wimpmass.detector import labels
from wimpmass.io.text import headers
from wimpmass.io.text.line import (
    OPEN_QUOTE,
    Line,
    has_open_quote,
    resembles_value,
    split_cells,
    without_trailing_blanks,
)
from wimpmass.io.text.names import find_header

_PANDAS_DEFAULT_HEADER = re.compile(r'(?:"")?[,;\t]"?0"?(?:[,;\t]"?1"?(?:[,;\t]"?\d+"?)*)?')

Item = TypeVar("Item")

TWO_WHOLE_NUMBERS = (
    "was read as two whole numbers. If the comma is a decimal mark, "
    "put the column's name, with no #, on a line above the numbers."
)
_QUOTED = re.compile(r'"[^"]*"')
_ONE_COMMA_NUMBER = re.compile(r"([-+]?\d+),(\d+(?:[eEdD][-+]?\d+)?)")


@dataclass(frozen=True)
class Layout:
    first_line: int
    delimiter: str | None
    """None stands for any run of blanks."""
    decimal_mark: str
    names: tuple[str, ...]
    doubtful_names: tuple[str, ...]
    filled: tuple[int, ...]
    first_rows: Sequence[list[str]]
    unit_cells: dict[int, str]
    """Columns that repeat another column's unit in each row, as in "5.2 keV"."""
    remarks: tuple[str, ...]
    notes: tuple[str, ...]


def find_layout(path: Path, lines: Sequence[Line], known_delimiter: str | None) -> Layout | None:
    """The layout that these non-blank lines show, or None if they hold no data."""
    content = [line for line in lines if not line.is_comment]
    # The lines of a cell that runs on would pass for titles, and hide the header above them.
    for line in content:
        if has_open_quote(line.text) and has_open_quote(line.content):
            raise InputError(f"{path}, line {line.number}: {OPEN_QUOTE}.")
    numeric = [
        line for line in content if _numeric_columns(line, known_delimiter or _own_delimiter(line))
    ]
    if not numeric:
        _check_only_a_header(path, content)
        return None
    delimiter = known_delimiter or _common_delimiter(content, numeric)
    start = _first_data_line(content, numeric, delimiter)
    rows = [line for line in content if line.number >= start]
    above = [line for line in lines if line.number < start and _is_label(line)]

    notes: list[str] = []
    if delimiter == "\t" and not known_delimiter and _tabs_only_align(rows, above):
        delimiter = None
    if delimiter == "," and _commas_are_decimal(path, rows, above, notes):
        delimiter = None
    cells = [split_cells(row.content, delimiter) for row in rows]
    filled = sorted({column for row in cells for column, cell in enumerate(row) if cell})
    names, header, doubtful_names = find_header(above, cells, delimiter, _width(cells, delimiter))
    if not header and len(rows) > 1:
        _check_nothing_above_header(path, lines, rows, cells, delimiter)
    unit_cells = {
        column: cell
        for column, cell in enumerate(cells[0][: len(names)])
        if (headers.is_bare_unit(cell) and (column or headers.names_unit(names[0])))
        or (headers.names_unit(names[column]) and (cell == "%" or labels.is_detector_signal(cell)))
    }
    remarks = [line.label for line in above if line not in header]
    for column, unit in unit_cells.items():
        remarks += [f"{names[column]}: {unit}"] * headers.names_unit(names[column])
        for owner in _owners_of_unit(names, column, unit):
            names[owner] = f"{names[owner]} [{unit}]".strip()
    notes += [
        f"{path}, line {line.number}: {shorten(line.text.strip())!r} was skipped as a title."
        for line in above
        if line not in header and not line.is_comment and _could_be_data(line, delimiter)
    ]
    if not header and _may_be_numbered_names(cells):
        notes.append(
            f"{path}, line {start}: {shorten(rows[0].text.strip())!r} was taken as data. "
            "If it names the columns, start the line with #."
        )
    if len(names) == 1 and header and not (header[-1].is_comment or _is_known_label(names[0])):
        notes.append(
            f"{path}, line {header[-1].number}: {shorten(names[0])!r} was taken as the column's "
            "name, though it does not speak of energy."
        )
    return Layout(
        first_line=start,
        delimiter=delimiter,
        decimal_mark=_decimal_mark(cells, delimiter),
        names=tuple(names),
        doubtful_names=tuple(doubtful_names),
        first_rows=cells,
        filled=tuple(c for c in filled if c < len(names) and c not in unit_cells),
        unit_cells=unit_cells,
        remarks=tuple(remarks),
        notes=tuple(notes),
    )


def _owners_of_unit(names: Sequence[str], column: int, unit: str) -> list[int]:
    """The column before a column of units, unless a header ties the units to others."""
    before, name = column - 1 if column else 1, names[column]
    is_beside = column and (
        headers.names_energy(names[before]) or headers.names_spread(names[before])
    )
    subject = re.sub(r"(?i)[ _]?units?$", "", name)
    if not headers.names_unit(name) or ((is_beside or unit == "%") and not subject):
        return [before]
    others = {c: other for c, other in enumerate(names) if not headers.names_unit(other)}
    return headers.owners_of_unit(subject, others) or [before]


def _check_nothing_above_header(
    path: Path,
    lines: Sequence[Line],
    rows: Sequence[Line],
    cells: Sequence[list[str]],
    delimiter: str | None,
) -> None:
    """Refuse a lone row of numbers, such as a year or a count, above a commented header."""
    between = [line for line in lines if rows[0].number < line.number < rows[1].number]
    header = find_header(between, cells, delimiter, _width(cells, delimiter))
    if any(map(headers.names_energy, header.names)):
        raise InputError(
            f"{path}, line {rows[0].number}: {shorten(rows[0].text.strip())!r} stands above the "
            "header. If it is a title, start the line with #. If it is data, move it down."
        )


def _check_only_a_header(path: Path, content: Sequence[Line]) -> None:
    spoilt = [line for line in content if _holds_value(line.content.strip())] or content[1:]
    if spoilt:
        raise InputError(
            f"{path}, line {spoilt[0].number}: {shorten(spoilt[0].text.strip())!r} is not a "
            "number, and no row holds one. Give a table with one row of numbers a line."
        )


def _holds_value(text: str) -> bool:
    return resembles_value(text) or bool(re.search(r"\d[.,] ?\d", text))


def _numeric_columns(line: Line, delimiter: str | None) -> frozenset[int]:
    if _PANDAS_DEFAULT_HEADER.fullmatch(line.text) and line.number == 1:
        return frozenset()
    cells = _cells(line, delimiter)
    return frozenset(column for column, cell in enumerate(cells) if is_number(cell))


def _cells(line: Line, delimiter: str | None) -> list[str]:
    """The filled cells. Tabs may turn out to be mere alignment, so numbers part at blanks too."""
    if delimiter == "\t" and all(map(is_number, split_cells(line.content, None))):
        delimiter = None
    return without_trailing_blanks(split_cells(line.content, delimiter))


def _first_data_line(
    content: Sequence[Line], numeric: Sequence[Line], delimiter: str | None
) -> int:
    """Where the data starts. A spoilt first row counts as data, to be reported and not lost."""
    shapes = [(len(_cells(line, delimiter)), _numeric_columns(line, delimiter)) for line in numeric]
    width, columns = _most_common([shape for shape in shapes if shape[1]] or shapes)

    def is_data(line: Line) -> bool:
        cells = _cells(line, delimiter)
        if line in numeric and all(map(is_number, _cells(line, _own_delimiter(line)))):
            return True
        return (
            line in numeric and len(cells) == width and columns <= _numeric_columns(line, delimiter)
        )

    def deciding_cells(line: Line) -> list[str]:
        cells = _cells(line, delimiter) if width > 1 else [line.content.strip()]
        return [cells[column] for column in columns if column < len(cells) <= width]

    def is_spoilt_data(index: int) -> bool:
        line = content[index]
        if _PANDAS_DEFAULT_HEADER.fullmatch(line.text):
            return False
        cells = deciding_cells(line)
        if _heads_the_rows(_cells(line, delimiter), cells):
            return False
        if line.text.strip() == '""' or any(map(_is_spoilt_value, cells)):
            return True
        follows_header = index > 0 and any(
            map(headers.names_energy, deciding_cells(content[index - 1]))
        )
        return follows_header and bool(cells) and not any(map(_is_known_label, cells))

    first = next(index for index, line in enumerate(content) if is_data(line))
    while first and is_spoilt_data(first - 1):
        first -= 1
    return content[first].number


def _heads_the_rows(cells: list[str], deciding: list[str]) -> bool:
    """Whether a line with marks or numbers is a row of units ("keV,-"), or heads a matrix."""
    has_unit = len(cells) > 1 and any(headers.is_bare_unit(cell.strip("[]()")) for cell in deciding)
    return has_unit or (
        len(cells) > 2 and headers.is_energy_label(cells[0]) and cells[0] in deciding
    )


def _is_spoilt_value(cell: str) -> bool:
    return resembles_value(cell) and not headers.names_energy(cell) and len(cell.split()) <= 2


def _is_known_label(cell: str) -> bool:
    return (
        headers.names_energy(cell) or headers.is_unit_cell(cell) or labels.is_detector_signal(cell)
    )


def _could_be_data(line: Line, delimiter: str | None) -> bool:
    """Whether a title deserves a note: words alone cannot be a row that went wrong."""
    return any(map(is_number, _cells(line, delimiter))) or bool(
        re.fullmatch(r"\S*\d\S*", line.text)
    )


def _is_label(line: Line) -> bool:
    """False for rules such as "# -----", and for the separator hint that Excel reads."""
    return any(map(str.isalnum, line.text)) and not re.fullmatch(r'"?sep=."?', line.text.strip())


def _width(cells: Sequence[list[str]], delimiter: str | None) -> int:
    if delimiter is None:
        return _most_common([len(row) for row in reversed(cells)])
    # The first row may end in empty cells that later rows fill.
    return max(len(without_trailing_blanks(row[: len(cells[0])])) for row in cells)


def _may_be_numbered_names(cells: Sequence[list[str]]) -> bool:
    """Whether the first row is "0,1", as pandas names columns, above rows of decimals."""
    is_numbered = len(cells) > 1 < len(cells[0]) and cells[0] == list(
        map(str, range(len(cells[0])))
    )
    return is_numbered and not cells[1][0].isdecimal()


def _most_common(items: Sequence[Item]) -> Item:
    """A tie goes to the later item, since titles come first."""
    return Counter(reversed(items)).most_common(1)[0][0]


def _own_delimiter(line: Line) -> str | None:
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


def _common_delimiter(content: Sequence[Line], numeric: Sequence[Line]) -> str | None:
    delimiter = _most_common([_own_delimiter(line) for line in numeric])
    # "Ge 1,5" is a label and 1.5, unless a header such as "detector,energy" parts at the comma.
    width = _most_common([len(split_cells(line.content, ",")) for line in numeric])
    headings = [split_cells(line.content, ",") for line in content if line not in numeric]
    if delimiter is None and any(
        len(names) == width > 1 and not any(map(headers.is_unit_cell, names)) for names in headings
    ):
        return ","
    return delimiter


def _tabs_only_align(rows: Sequence[Line], above: Sequence[Line]) -> bool:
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


def _commas_are_decimal(
    path: Path, rows: Sequence[Line], above: Sequence[Line], notes: list[str]
) -> bool:
    """Whether lines such as "4,25" are one number each, and not two whole numbers."""
    texts = [row.content.strip() for row in rows]
    matches = [_ONE_COMMA_NUMBER.fullmatch(text) for text in texts if "," in text]
    pairs = [match for match in matches if match]
    has_points = any("." in text and "," in text and not is_number(text) for text in texts)
    if has_points or 2 * len(pairs) <= len(matches):
        return False
    header = without_trailing_blanks(split_cells(above[-1].label, ",")) if above else []
    two_names = len(header) == 2 and not (
        labels.has_energy_word(header[0]) and headers.is_unit_cell(header[1])
    )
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
        else f"{where} {TWO_WHOLE_NUMBERS}"
    )
    return is_decimal


def _decimal_mark(cells: Sequence[list[str]], delimiter: str | None) -> str:
    numbers = [cell for row in cells for cell in row if is_number(cell)]
    last_marks = {re.sub(r"[^.,]", "", cell)[-1:] for cell in numbers if not is_ambiguous(cell)}
    if "," in last_marks and "." not in last_marks:
        return ","
    if "." in last_marks or delimiter == ",":
        return "."
    # Spreadsheets write semicolons just where the comma is the decimal mark.
    columns = itertools.zip_longest(*cells, fillvalue="")
    return "," if delimiter == ";" or any(map(_may_group_by_points, columns)) else "."


def _may_group_by_points(column: Sequence[str]) -> bool:
    """Whether "4.250" stands beside "950". A program writes decimals as 4.25, or else 950.000."""
    grouped = [cell for cell in column if "." in cell and is_ambiguous(cell)]
    whole = [len(cell) for cell in column if cell.isdecimal() and cell.strip("0")]
    is_padded = any(cell.endswith("0") for cell in grouped)
    return bool(grouped and whole) and (max(whole) == 3 or (max(whole) < 3 and is_padded))
