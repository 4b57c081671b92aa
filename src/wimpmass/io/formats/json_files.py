"""JSON, and lists in brackets as Mathematica and Python print them. Nothing is evaluated."""

from __future__ import annotations

import json
import re
from typing import Any

import numpy as np

from wimpmass._util.errors import InputError
from wimpmass._util.numerals import parse_number
from wimpmass.io.file_table import (
    ArrayTable,
    Stored,
    check_column_count,
    check_row_count,
    held,
    refused,
)
from wimpmass.io.formats import hepdata, named_arrays
from wimpmass.io.formats.named_arrays import Contents, numbers_in
from wimpmass.io.source import Source
from wimpmass.io.text import headers

_START = re.compile(r"""\s*(?:(?:\[\s*)?\{\s*["']|\[\s*\[\s*")""")
_INDEX_KEY = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?", re.ASCII)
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


def read_json(source: Source, max_rows: int) -> Contents | ArrayTable:
    source.check_size(MAX_LIST_BYTES, "a JSON file")
    collector = _Collector(source, max_rows)
    try:
        content = _parse(source)
        if hepdata.is_table(content):
            return hepdata.table_from(source, content, max_rows)
        collector.add("", content)
    except RecursionError:
        raise InputError(f"{source.path} is nested too deeply. Save a plain table.") from None
    if not collector.arrays and not any(one.refusal for one in collector.last.values()):
        raise InputError(f'{source.path} holds no numbers. Write it as {{"energies": [8.2, 9.5]}}.')
    return Contents([*collector.arrays, *collector.last.values()], collector.texts)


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
    """Gathers the arrays in nested objects, and names each by its path."""

    def __init__(self, source: Source, max_rows: int) -> None:
        self._source, self._max_rows = source, max_rows
        self.arrays: list[Stored] = []
        self.last: dict[object, Stored] = {}  # indices and columns of units, each once
        self.texts: dict[str, Any] = {}

    def add(self, path: str, value: Any) -> None:
        match value:
            case {"uhi_schema": _, "axes": [*axes], "storage": dict() as storage}:
                with named_arrays.refusing_damage(self._source, "histogram"):
                    self.arrays.append(named_arrays.uhi_histogram(path, axes, storage))
            case {"columns": [*names], "data": [*rows], **rest}:
                self._add_rows(path, [str(name) for name in names], rows)
                if isinstance(index := rest.pop("index", None), list):
                    self._add_index(index)
                self._add_remarks(path, rest)
            case {"schema": {"fields": [*fields]}, "data": [*records], **rest}:
                self.add(path, records)
                for one in fields:
                    if isinstance(one, dict) and "name" in one:
                        self._add_remarks(_joined(path, str(one.pop("name"))), one, "_")
                self._add_remarks(path, rest)
            case dict() if value and _is_series(path, value):
                self._add_column(path, list(value.values()))
                self._add_index(list(map(float, value)))
            case dict():
                for key, one in value.items():
                    self.add(_joined(path, key), one)
            case [dict(), *_] if all(isinstance(record, dict) for record in value):
                for key in dict.fromkeys(key for record in value for key in record):
                    self.add(_joined(path, key), [record.get(key) for record in value])
            case [[str(), *_] as names, *rows] if all(isinstance(name, str) for name in names):
                self._add_rows(path, names, rows)
            case [[list(), *_], *_]:
                remedy = "Sum it over all but the energy's, and save the result with its edges."
                self.last[path] = refused(path, f"has 3 or more dimensions. {remedy}")
            case [list() as first, *_]:
                names = [named_arrays.column_label(path, index) for index in range(len(first))]
                self._add_rows("", names, value)
            case list():
                self._add_column(path, value)
            case str() | bool():
                self.texts[path] = value
            case float():
                check_column_count(self._source, len(self.arrays) + 1)
                self.arrays.append(held(path, np.array(value)))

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
        check_column_count(self._source, len(self.arrays) + 1)
        first = cells[0] if cells else None
        if isinstance(first, str) and (headers.names_unit(name) or headers.is_bare_unit(first)):
            self.last[name] = held(name, np.array(list(map(str, cells)), object), is_text=True)
        else:
            self.arrays.append(numbers_in(self._source, name, cells))

    def _add_index(self, cells: list[Any]) -> None:
        if all(isinstance(cell, float) for cell in cells) and cells != list(range(len(cells))):
            self.last[tuple(cells)] = held("", np.array(cells), place=-1)

    def _add_remarks(self, path: str, entries: dict[Any, Any], joint: str = "/") -> None:
        self.texts |= {path + joint * bool(path) + key: one for key, one in entries.items()}


def _is_series(path: str, entries: dict[str, Any]) -> bool:
    """Whether numbers as keys are a pandas index, and not the energies of a histogram."""
    is_flat = not any(isinstance(one, list | dict) for one in entries.values())
    counts_rows = list(entries) == list(map(str, range(len(entries))))
    return is_flat and (counts_rows or (bool(path) and all(map(_INDEX_KEY.fullmatch, entries))))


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
    rows, line_numbers = _innermost_lists(source, text, start.end(), max_rows)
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
    return ArrayTable(
        source=source,
        max_rows=max_rows,
        names=("",) * len(arrays),
        filled=tuple(range(len(arrays))),
        remarks=tuple(start[0].splitlines()),
        arrays=[held("", values) for values in arrays],
        line_numbers=first_lines,
    )


def _innermost_lists(
    source: Source, text: str, start: int, max_rows: int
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
        if in_row:
            check_row_count(source, max(len(rows), len(rows[-1])), max_rows)
            check_column_count(source, len(rows[0]) * (len(rows) > 1))
    if depth:
        raise InputError(
            f"{source.path}, line {line}: the brackets do not match. Is the file cut short?"
        )
    return rows, line_numbers
