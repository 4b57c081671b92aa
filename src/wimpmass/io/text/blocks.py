"""Text tables, read block by block.

NumPy's parser takes each block that it can. A block that it refuses is read cell by cell, which
knows more spellings and can name the line of a fault.
"""

from __future__ import annotations

import contextlib
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from wimpmass._util.errors import InputError
from wimpmass._util.numerals import parse_number
from wimpmass.io.file_table import (
    HEAD_ROWS,
    MAX_COLUMNS,
    ArrayTable,
    Column,
    FileTable,
    check_column_count,
    check_row_count,
    held,
)
from wimpmass.io.source import Source, count_line_feeds
from wimpmass.io.text.headers import names_abscissa
from wimpmass.io.text.layout import Layout, find_layout
from wimpmass.io.text.line import (
    OPEN_QUOTE,
    Line,
    count_cells,
    has_open_quote,
    is_blank,
    resembles_value,
    split_cells,
    strip_comments,
    without_trailing_blanks,
)

MAX_LINE_LENGTH = 2**20
MAX_LINES_ABOVE_DATA = 10_000
_BLOCK_LENGTH = 2**16
_MOST_REMARKS = 1000
_SECOND_TABLE = "a second table starts here. Save each table in a file of its own"
_REMARK_WITH_UNIT = re.compile(r"^[ \t]*(?:[#%!]|//)(.*(?:eV|m/s).*)", re.MULTILINE | re.IGNORECASE)


def read_text_table(source: Source, max_rows: int, delimiter: str | None = None) -> FileTable:
    check_row_count(source, source.line_feeds - MAX_LINES_ABOVE_DATA, max_rows)
    sample = _first_lines(source)
    # A single row may be a list of events. Cells are counted before any is looked at.
    widths = sorted(
        count_cells(line.content, delimiter) for line in sample if len(line.text) > MAX_COLUMNS
    )
    check_column_count(source, widths[-2] if len(widths) > 1 else 0)
    layout = find_layout(source.path, sample, delimiter)
    if layout is None:
        nothing = [held("", np.empty(0))]
        return ArrayTable(source=source, max_rows=max_rows, names=("",), filled=(), arrays=nothing)
    return TextTable(
        source=source,
        names=layout.names,
        filled=layout.filled,
        remarks=layout.remarks,
        doubtful_names=layout.doubtful_names,
        notes=list(layout.notes),
        layout=layout,
        max_rows=max_rows,
    )


@dataclass(frozen=True, kw_only=True)
class TextTable(FileTable):
    layout: Layout

    def head(self, column: int) -> Column:
        rows = self.layout.first_rows
        cells = without_trailing_blanks([row[column] if column < len(row) else "" for row in rows])
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            with contextlib.suppress(ValueError):
                values[row] = parse_number(cell, self.layout.decimal_mark)
        return values

    def has_percent_signs(self, column: int) -> bool:
        return any(row[column].endswith("%") for row in self.layout.first_rows if column < len(row))

    def locate(self, row: int) -> str:
        for first_number, lines in self._data_blocks():
            numbers = [
                n for n, line in enumerate(lines.split("\n"), first_number) if not is_blank(line)
            ]
            if row < len(numbers):
                break
            row -= len(numbers)
        return f"{self.source.path}, line {numbers[row]}"

    def _convert(self, columns: Sequence[int]) -> list[Column]:
        values = np.empty((min(self.source.line_feeds + 1, self.max_rows), len(columns)))
        count = 0
        empty_lines: list[int] = []
        for first_number, text in self._data_blocks():
            block = None if empty_lines else self._parse_quickly(text, columns)
            if block is None:
                block = self._parse_carefully(first_number, text, columns, empty_lines)
            end = count + len(block)
            check_row_count(self.source, end, self.max_rows)
            if end > len(values):  # lines that end in a carriage return alone were not counted
                values.resize((2 * end, len(columns)), refcheck=False)
            values[count:end] = block
            count = end
        if empty_lines:
            self.note(
                f"{self.source.path}, line {empty_lines[0]}: {self.describe(columns[-1])} is empty "
                f"from here on, so it has {count} rows."
            )
        values.resize((count, len(columns)), refcheck=False)
        return [np.ascontiguousarray(column) for column in values.T]

    def _data_blocks(self) -> Iterator[tuple[int, str]]:
        for number, text in _blocks(self.source, self.layout.first_line):
            content = strip_comments(text)
            if len(content) < len(text) and len(self.remarks_below) < _MOST_REMARKS:
                self.remarks_below.extend(_REMARK_WITH_UNIT.findall(text))
            yield number, content

    def _parse_quickly(self, text: str, columns: Sequence[int]) -> NDArray[np.float64] | None:
        layout = self.layout
        if layout.decimal_mark == ",":
            if "." in text or layout.delimiter == ",":
                return None
            text = text.replace(",", ".")
        if len(self.names) == 1 and "," not in text and text.strip():
            # NumPy parses one long row faster than many short ones.
            with contextlib.suppress(ValueError):
                row = text.strip("\n").replace("\n", ",")
                return np.loadtxt([row], delimiter=",", comments=None, ndmin=1)[:, None]
        lines = text.split("\n")
        first_row = next(itertools.filterfalse(is_blank, lines), None)
        if first_row is None or layout.unit_cells:
            return None
        # A field for every cell makes NumPy check each row's length. A cell that is not wanted
        # costs one character.
        cell_count = len(split_cells(first_row, layout.delimiter))
        if not len(self.names) <= cell_count <= MAX_COLUMNS:
            return None
        wanted = set(columns)
        fields = [(str(cell), "f8" if cell in wanted else "U1") for cell in range(cell_count)]
        try:
            rows = np.loadtxt(
                lines, fields, comments=None, delimiter=layout.delimiter, quotechar='"', ndmin=1
            )
        except ValueError:
            return None
        if any((rows[name] != "").any() for name, _ in fields[len(self.names) :]):
            return None
        # An unclosed quote would swallow the lines after it.
        if '"' in text and len(rows) != sum(map(bool, lines)):
            return None
        return np.column_stack([rows[str(column)] for column in columns])

    def _parse_carefully(
        self, first_number: int, text: str, columns: Sequence[int], empty_lines: list[int]
    ) -> NDArray[np.float64]:
        """`empty_lines` gains the line at which these columns end, if others go on."""
        rows = []
        for number, line in enumerate(text.split("\n"), first_number):
            if is_blank(line):
                continue
            try:
                cells = self._checked_cells(line)
                if any(self.names) and any(cells) and not any(cells[c] for c in columns):
                    empty_lines[:] = empty_lines or [number]
                    continue
                if empty_lines:
                    number, cells = empty_lines[0], [""] * len(cells)
                rows.append([parse_number(cells[c], self.layout.decimal_mark) for c in columns])
            except ValueError as error:
                cause = _SECOND_TABLE if self._is_header(line) else error
                raise InputError(f"{self.source.path}, line {number}: {cause}.") from None
        return np.array(rows, dtype=np.float64).reshape(len(rows), len(columns))

    def _is_header(self, line: str) -> bool:
        cells = split_cells(line, self.layout.delimiter)
        return any(map(names_abscissa, cells)) and not any(map(resembles_value, cells))

    def _checked_cells(self, line: str) -> list[str]:
        if has_open_quote(line):
            raise ValueError(OPEN_QUOTE)
        cells = split_cells(line, self.layout.delimiter)
        width, used = len(self.names), len(without_trailing_blanks(cells))
        # Only separators and a header can show which cells a short row lacks.
        may_be_short = self.layout.delimiter is not None and any(self.names)
        if used > width or (len(cells) < width and not may_be_short):
            raise ValueError(
                f"{used} cell{'s' * (used != 1)} in a table of {width} column{'s' * (width != 1)}. "
                "Give every row the same columns, or start the line with # to skip it"
            )
        cells += [""] * (width - len(cells))
        for column, unit in self.layout.unit_cells.items():
            if cells[column] != unit:
                raise ValueError(
                    f"the unit is {cells[column]!r}, but {unit!r} in the first row. Use one unit"
                )
        return cells


def _blocks(source: Source, first_line: int = 1) -> Iterator[tuple[int, str]]:
    """Runs of whole lines from `first_line` on, each with the number of its first line."""
    with source.open_text() as stream:
        for _ in range(first_line - 1):
            stream.readline()
        number = first_line
        while text := stream.read(_BLOCK_LENGTH):
            rest_of_line = stream.readline(MAX_LINE_LENGTH)
            if len(rest_of_line) == MAX_LINE_LENGTH:
                number += text.count("\n")
                raise InputError(
                    f"{source.path}, line {number}: the line is longer than the limit of "
                    f"{MAX_LINE_LENGTH:,} characters. Write one row a line."
                )
            text += rest_of_line
            yield number, text
            number += count_line_feeds(text.encode())


def _first_lines(source: Source) -> list[Line]:
    """The non-blank lines up to the last of the rows that serve to find the layout."""
    sample: list[Line] = []
    rows = row_characters = 0
    for first_number, text in _blocks(source):
        for line in itertools.starmap(Line, enumerate(text.split("\n"), first_number)):
            if is_blank(line.text):
                continue
            sample.append(line)
            if not line.is_comment and any(map(str.isdigit, line.text)):
                rows += 1
                row_characters += len(line.text)
            if rows == HEAD_ROWS or (rows > 1 and row_characters > MAX_LINE_LENGTH):
                return sample
            if len(sample) - rows > MAX_LINES_ABOVE_DATA:
                if rows:
                    return sample
                raise InputError(
                    f"{source.path}: no numbers in the first {MAX_LINES_ABOVE_DATA:,} lines. "
                    "Give a table with one row of numbers a line."
                )
    return sample
