"""Lists in brackets, as Mathematica, Python and JSON print them. Nothing is evaluated."""

from __future__ import annotations

import re

import numpy as np

from wimpmass._util.errors import InputError
from wimpmass.io.file_table import ArrayTable, check_row_count
from wimpmass.io.source import Source
from wimpmass.io.text.line import parse_number

MAX_LIST_BYTES = 2**26

_COMMENT = r"\(\*(?:(?!\*\)).)*+\*\)|\#[^\n]*+"
_START = re.compile(
    rf"(?:\s|{_COMMENT})*+(?:(?P<name>\w+)\s*=\s*)?(?=[{{\[][{{\[\s]*+(?:[-+.\d]|[}}\]]))",
    re.DOTALL,
)
# Mathematica breaks a long number with a backslash at the end of the line.
_TOKEN = re.compile(rf"{_COMMENT}|[{{}}\[\]\n,]|(?:\\\n|[^\s,;{{}}\[\]])+", re.DOTALL)


def is_bracket_list(head: str) -> bool:
    return bool(_START.match(head))


def read_bracket_list(source: Source, max_rows: int) -> ArrayTable:
    """A flat list is one column. In a list of lists, each inner list is a row."""
    source.check_size(MAX_LIST_BYTES, "a list in brackets")
    text = source.read_text()
    start = _START.match(text)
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
