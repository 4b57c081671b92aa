"""JSON, and lists in brackets as Mathematica and Python print them. Nothing is evaluated."""

from __future__ import annotations

import json
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wimpmass._util.errors import InputError
from wimpmass.io.file_table import ArrayTable, Stored, check_row_count, locate_entry
from wimpmass.io.formats import hepdata, named_arrays
from wimpmass.io.formats.named_arrays import MAX_COLUMNS, NamedArrays
from wimpmass.io.source import Source
from wimpmass.io.text.line import parse_number

_START = re.compile(r"""\s*(?:(?:\[\s*)?\{\s*["']|\[\s*\[\s*")""")
_BLANKS = re.compile(r"[\s\x1a]*")

MAX_LIST_BYTES = 2**26

_COMMENT = r"\(\*(?:(?!\*\)).)*+\*\)|\#[^\n]*+"
_LIST_START = re.compile(
    rf"(?:\s|{_COMMENT})*+(?:(?P<name>\w+)\s*=\s*)?(?=[{{\[][{{\[\s]*+(?:[-+.\d]|[}}\]]))",
    re.DOTALL,
)
# Mathematica breaks a long number with a backslash at the end of the line.
_TOKEN = re.compile(rf"{_COMMENT}|[{{}}\[\]\n,]|(?:\\\n|[^\s,;{{}}\[\]])+", re.DOTALL)


def is_json(head: str) -> bool:
    """Whether this is JSON with names in it. Bare lists of numbers are lists in brackets."""
    return bool(_START.match(head))


def read_json(source: Source, max_rows: int) -> ArrayTable:
    source.check_size(MAX_LIST_BYTES, "a JSON file")
    try:
        content = _parse(source)
        if hepdata.is_table(content):
            return hepdata.table_from(source, content, max_rows)
        collector = _Collector(source, max_rows)
        collector.add("", content)
    except RecursionError:
        raise InputError(f"{source.path} is nested too deeply. Save a plain table.") from None
    if not collector.columns:
        raise InputError(f'{source.path} holds no numbers. Write it as {{"energies": [8.2, 9.5]}}.')
    return named_arrays.table_of(
        source, collector.columns, texts=collector.texts, single_values=collector.single_values
    )


def _parse(source: Source) -> Any:
    """The one value in the file, or the list of its records if it has one on each line."""

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(unique := dict(pairs)) < len(pairs):
            keys = [key for key, _ in pairs]
            repeated = next(
                key for key, first in zip(keys, [*unique, None], strict=False) if key != first
            )
            raise InputError(f"{source.path}: the key {repeated!r} stands twice. Keep one.")
        return unique

    text, values, end = source.read_text(), [], 0
    decoder = json.JSONDecoder(object_pairs_hook=without_repeats, parse_int=float)
    try:
        while (blanks := _BLANKS.match(text, end)) and blanks.end() < len(text):
            value, end = decoder.raw_decode(text, blanks.end())
            values.append(value)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{source.path}, line {error.lineno}: this is not valid JSON ({error.msg}). "
            "JSON has double quotes, no comments, and no comma before a closing bracket."
        ) from None
    return values[0] if len(values) == 1 else values


class _Collector:
    """Gathers the columns in nested objects, and names each by its path."""

    def __init__(self, source: Source, max_rows: int) -> None:
        self._source, self._max_rows = source, max_rows
        self.columns: NamedArrays = []
        self.texts: dict[str, str] = {}
        self.single_values: list[str] = []

    def add(self, path: str, value: Any) -> None:
        match value:
            case {"columns": [*names], "data": [*rows]}:
                self._add_rows(path, [str(name) for name in names], rows)
            case {"schema": {"fields": _}, "data": [*records]}:
                self.add(path, records)
            case dict() if value and all(map(str.isdecimal, value)) and _is_series(path, value):
                self._add_column(path, list(value.values()))
            case dict():
                for key, one in value.items():
                    self.add(_joined(path, key), one)
            case [dict(), *_] if all(isinstance(record, dict) for record in value):
                for key in dict.fromkeys(key for record in value for key in record):
                    self.add(_joined(path, key), [record.get(key) for record in value])
            case [[str(), *_] as names, *rows] if all(isinstance(name, str) for name in names):
                self._add_rows(path, names, rows)
            case [list() as first, *_]:
                names = [named_arrays.column_label(path, index) for index in range(len(first))]
                self._add_rows("", names, value)
            case list():
                self._add_column(path, value)
            case str():
                self.texts[path] = value
            case float():
                self._add_column(path, [value])
                self.single_values.append(path)

    def _add_rows(self, path: str, names: list[str], rows: list[Any]) -> None:
        if not all(isinstance(row, list) and len(row) == len(names) for row in rows):
            raise InputError(
                f"{self._source.path}: the rows of {path or 'the table'} differ in length. "
                "Give every row the same columns."
            )
        for index, name in enumerate(names):
            self._add_column(_joined(path, name), [row[index] for row in rows])

    def _add_column(self, name: str, cells: list[Any]) -> None:
        check_row_count(self._source, len(cells), self._max_rows)
        if len(self.columns) == MAX_COLUMNS:
            raise InputError(
                f"{self._source.path} holds more than {MAX_COLUMNS} lists and values. "
                "Save only those that the analysis needs."
            )
        if name.lower().endswith(("unit", "units")) and cells and isinstance(cells[0], str):
            if cells.count(cells[0]) < len(cells):
                raise InputError(f"{self._source.path}: the rows differ in {name}. Use one unit.")
            self.texts[name] = cells[0]
        else:
            self.columns.append((name, Stored(len(cells), lambda rows: self._numbers(cells, rows))))

    def _numbers(self, cells: list[Any], rows: int | None) -> NDArray[np.float64]:
        values = np.full(len(cells[:rows]), np.nan)
        for row, cell in enumerate(cells[:rows]):
            try:
                text = "" if cell is None else str(cell).strip()
                values[row] = cell if isinstance(cell, float) else parse_number(text, ".")
            except ValueError as error:
                if rows is None:
                    raise InputError(f"{locate_entry(self._source, row)}: {error}.") from None
        return values


def _is_series(path: str, entries: dict[str, Any]) -> bool:
    """Whether whole numbers as keys are a pandas index, and not the energies of a histogram."""
    is_flat = not any(isinstance(one, list | dict) for one in entries.values())
    return is_flat and (bool(path) or list(entries) == list(map(str, range(len(entries)))))


def _joined(path: str, key: str) -> str:
    return f"{path}/{key}" if path else key


def is_bracket_list(head: str) -> bool:
    return bool(_LIST_START.match(head))


def read_bracket_list(source: Source, max_rows: int) -> ArrayTable:
    """A flat list is one column. In a list of lists, each inner list is a row."""
    source.check_size(MAX_LIST_BYTES, "a list in brackets")
    text = source.read_text()
    start = _LIST_START.match(text)
    assert start is not None
    rows, line_numbers = _innermost_lists(source, text, start.end())
    if len(rows) == 1:
        arrays, first_lines = [np.array(rows[0])], line_numbers[0]
    else:
        first_lines = [numbers[0] for numbers in line_numbers]
        for row, number in zip(rows, first_lines, strict=True):
            if len(row) != len(rows[0]):
                raise InputError(
                    f"{source.path}, line {number}: a list of length {len(row)} after one of "
                    f"length {len(rows[0])}. Give every inner list the same length."
                )
        arrays = list(np.array(rows).T) if rows else [np.empty(0)]
    check_row_count(source, len(arrays[0]), max_rows)
    return ArrayTable(
        source=source,
        names=("",) * len(arrays),
        filled=tuple(range(len(arrays))),
        remarks=tuple(start[0].splitlines()),
        arrays=arrays,
        line_numbers=first_lines,
    )


def _innermost_lists(
    source: Source, text: str, start: int
) -> tuple[list[list[float]], list[list[int]]]:
    """The runs of numbers between brackets, and the line of each number."""
    rows: list[list[float]] = []
    line_numbers: list[list[int]] = []
    line, depth, previous = text.count("\n", 0, start) + 1, 0, ""
    in_row = False
    for match in _TOKEN.finditer(text, start):
        token = match[0]
        try:
            if token in {"{", "[", "}", "]"}:
                depth += 1 if token in "{[" else -1
                in_row = False
            elif token == ",":
                if previous in {",", "{", "["}:
                    raise ValueError("a value is missing before a comma. Fill it in")
            elif token.startswith(("\n", "(*", "#")):
                line += token.count("\n")
                continue
            elif depth < 1:
                raise ValueError("there is text outside the brackets. Keep only the list")
            else:
                if not in_row:
                    rows.append([])
                    line_numbers.append([])
                    in_row = True
                rows[-1].append(parse_number(token.replace("\\\n", ""), "."))
                line_numbers[-1].append(line)
        except ValueError as error:
            raise InputError(f"{source.path}, line {line}: {error}.") from None
        line += token.count("\n")
        previous = token
    if depth:
        raise InputError(
            f"{source.path}, line {line}: the brackets do not match. Is the file cut short?"
        )
    return rows, line_numbers
