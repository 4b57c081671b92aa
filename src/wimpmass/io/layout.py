"""Work out from the first lines of a text table how it is laid out."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeVar

from wimpmass.errors import InputError
from wimpmass.io.cells import (
    is_ambiguous,
    is_blank,
    is_number,
    resembles_value,
    shorten,
    split_cells,
    strip_comments,
    without_trailing_blanks,
)
from wimpmass.io.headers import is_unit_cell, unit_named

Item = TypeVar("Item")

_QUOTED = re.compile(r'"[^"]*"')
_ONE_COMMA_NUMBER = re.compile(r"([-+]?\d+),(\d+(?:[eEdD][-+]?\d+)?)")
_PANDAS_DEFAULT_HEADER = re.compile(r'(?:"")?[,;\t]"?0"?(?:[,;\t]"?1"?(?:[,;\t]"?\d+"?)*)?')
_NAME_WITH_UNIT = re.compile(r'"[^"]*"|\S+(?:\s+(?:[(\[][^)\]]*[)\]]|(?:in|/) \w*eV\w*))?')


class Line(NamedTuple):
    number: int
    text: str

    @property
    def content(self) -> str:
        """The text without its comment."""
        return strip_comments(self.text)

    @property
    def is_comment(self) -> bool:
        return is_blank(self.content)

    @property
    def label(self) -> str:
        """The text as a title or header: without the marks that make it a comment."""
        return self.text.lstrip('"#%!/: \t') if self.is_comment else self.content


@dataclass(frozen=True)
class Layout:
    first_line: int
    delimiter: str | None
    """None stands for any run of blanks."""
    decimal_mark: str
    names: tuple[str, ...]
    filled: tuple[int, ...]
    unit_cells: dict[int, str]
    """Columns that repeat the unit of the column before them, as in "5.2 keV"."""
    remarks: tuple[str, ...]
    notes: tuple[str, ...]


def find_layout(path: Path, lines: Sequence[Line]) -> Layout | None:
    """The layout that these non-blank lines show, or None if they hold no data."""
    content = [line for line in lines if not line.is_comment]
    numeric = [line for line in content if _numeric_columns(line, _own_delimiter(line))]
    if not numeric:
        _check_only_a_header(path, content)
        return None
    delimiter = _most_common([_own_delimiter(line) for line in numeric])
    start = _first_data_line(content, numeric, delimiter)
    rows = [line for line in content if line.number >= start]
    above = [line for line in lines if line.number < start and _is_label(line)]

    notes: list[str] = []
    if delimiter == "\t" and _tabs_only_align(rows, above):
        delimiter = None
    if delimiter == "," and _commas_are_decimal(path, rows, above, notes):
        delimiter = None
    cells = [split_cells(row.content, delimiter) for row in rows]
    filled = sorted({column for row in cells for column, cell in enumerate(row) if cell})
    unit_cells = {
        column: cell for column, cell in enumerate(cells[0]) if column and unit_named(cell)
    }
    names, header = _find_header(above, cells, delimiter)
    for column, unit in unit_cells.items():
        names[column - 1] = f"{names[column - 1]} [{unit}]".strip()
    notes += [
        f"{path}, line {line.number}: {shorten(line.text.strip())!r} was skipped as a title."
        for line in above
        if line not in header and not line.is_comment and _could_be_data(line, delimiter)
    ]
    return Layout(
        first_line=start,
        delimiter=delimiter,
        decimal_mark=_decimal_mark(cells, delimiter),
        names=tuple(names),
        filled=tuple(c for c in filled if c < len(names) and c not in unit_cells),
        unit_cells=unit_cells,
        remarks=tuple(line.label for line in above if line not in header),
        notes=tuple(notes),
    )


def _check_only_a_header(path: Path, content: Sequence[Line]) -> None:
    spoilt = [line for line in content if resembles_value(line.content.strip())] or content[1:]
    if spoilt:
        raise InputError(
            f"{path}, line {spoilt[0].number}: {shorten(spoilt[0].text.strip())!r} is not a "
            "number, and no row holds one. Give a table with one row of numbers a line."
        )


def _own_delimiter(line: Line) -> str | None:
    bare = _QUOTED.sub("0", line.content)
    if ";" in bare or "|" in bare:
        return ";" if ";" in bare else "|"
    if "\t" in bare and not re.search(r",\s*\t|\t\s*,\s", bare):
        return "\t"
    words = bare.split()
    decimal_commas = len(words) > 1 and all(is_number(w) and "," not in w[0] + w[-1] for w in words)
    return "," if "," in bare and not decimal_commas else None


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


def _most_common(items: Sequence[Item]) -> Item:
    """A tie goes to the later item, since titles come first."""
    return Counter(reversed(items)).most_common(1)[0][0]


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

    def is_spoilt_data(line: Line) -> bool:
        cells = _cells(line, delimiter)
        if _PANDAS_DEFAULT_HEADER.fullmatch(line.text) or len(cells) > width:
            return False
        return any(resembles_value(cells[column]) for column in columns if column < len(cells))

    first = next(index for index, line in enumerate(content) if is_data(line))
    while first and is_spoilt_data(content[first - 1]):
        first -= 1
    return content[first].number


def _could_be_data(line: Line, delimiter: str | None) -> bool:
    """Whether a title deserves a note: words alone cannot be a row that went wrong."""
    return any(map(is_number, _cells(line, delimiter))) or bool(
        re.fullmatch(r"\S*\d\S*", line.text)
    )


def _is_label(line: Line) -> bool:
    """False for rules such as "# -----", and for the separator hint that Excel reads."""
    return any(map(str.isalnum, line.text)) and not re.fullmatch(r'"?sep=."?', line.text.strip())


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
    if 2 * len(pairs) <= len(matches):
        return False
    header = without_trailing_blanks(split_cells(above[-1].label, ",")) if above else []
    two_names = len(header) == 2 and not is_unit_cell(header[1])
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


def _decimal_mark(cells: Sequence[list[str]], delimiter: str | None) -> str:
    numbers = [cell for row in cells for cell in row if is_number(cell)]
    last_marks = {re.sub(r"[^.,]", "", cell)[-1:] for cell in numbers if not is_ambiguous(cell)}
    if "," in last_marks and "." not in last_marks:
        return ","
    # Spreadsheets write semicolons just where the comma is the decimal mark.
    return "," if delimiter == ";" and not any("." in cell for cell in numbers) else "."


def _find_header(
    above: Sequence[Line], cells: Sequence[list[str]], delimiter: str | None
) -> tuple[list[str], list[Line]]:
    """The columns' names, and the lines that they came from."""
    width = len(without_trailing_blanks(cells[0]))
    if delimiter is not None:
        # The first row may end in empty cells that later rows fill.
        width = max(len(without_trailing_blanks(row[: len(cells[0])])) for row in cells)
    candidates = [line for line in above if not line.is_comment][-2:] or list(above)
    for index in reversed(range(len(candidates))):
        names = _split_header(candidates[index], cells, delimiter, width)
        if names is None:
            continue
        if index and any(map(is_unit_cell, names)):
            upper = _split_header(candidates[index - 1], cells, delimiter, width)
            if upper and len(upper) >= len(names):
                units = names + [""] * (len(upper) - len(names))
                merged = [f"{name} {unit}".strip() for name, unit in zip(upper, units, strict=True)]
                return merged, candidates[index - 1 : index + 1]
        return names, [candidates[index]]
    return [""] * max(width, 1), []


def _split_header(
    line: Line, cells: Sequence[list[str]], delimiter: str | None, width: int
) -> list[str] | None:
    """One name for each column, if the line can be split so."""
    label = line.label
    if delimiter is not None:
        names = split_cells(label, delimiter)
        named = len(without_trailing_blanks(names))
        if named == width or (len(names) >= width and (len(names) > 1 and not line.is_comment)):
            return names[: max(named, width)]
    if width == 1:
        return [label.strip().strip(',;"')]
    splits = [
        *(split_cells(label, separator) for separator in "\t,;|"),
        re.split(r"\s{2,}", label.strip()),
        _NAME_WITH_UNIT.findall(label),
    ]
    splits = [[name.strip('"') for name in names if name] for names in splits]
    # R writes no name above its row numbers.
    if not line.is_comment and [row[0] for row in cells[:3]] == ["1", "2", "3"]:
        splits += [["", *names] for names in splits[1:] if line.text.startswith('"')]
    return next((names for names in splits if len(names) == width), None)
