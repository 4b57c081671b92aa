"""One line of text: its comment and its cells."""

from __future__ import annotations

import csv
import re
from typing import NamedTuple

from wimpmass._util.numerals import is_number

# A spreadsheet's error value starts with "#" too, but stands for a row and must not vanish.
_SPREADSHEET_ERROR = r"\#(?:N/A|NV\b|DIV/0!?|[A-Z]{3,8}[!?])"
_COMMENT = re.compile(
    rf"""^[^\S\n]*"?(?!{_SPREADSHEET_ERROR})(?:[#%!]|//).*
    | (?<=[\d.])[^\S\n]*(?!{_SPREADSHEET_ERROR})(?:\#|//).*
    | [^\S\n](?:\#[^\S\n]|!|%[^\S\n]*[A-Za-z]).*""",
    re.MULTILINE | re.VERBOSE,
)
_VALUE_LIKE = re.compile(
    rf"[-+−<>~≈=(]*[.,]?\d.*|n/?a|null|none|missing|[-?*]+|{_SPREADSHEET_ERROR}", re.IGNORECASE
)
OPEN_QUOTE = "a quote is not closed on this line. Keep each row on one line"
_WORD_OR_QUOTED = re.compile(r'"[^"]*"|[^ \t]+')
# Byte-order marks of joined files, the DOS end-of-file mark, and invisible spaces.
_PADDING = " \t\n\f\v\ufeff\x1a\xa0\u202f\u200b\u3000"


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


def strip_comments(text: str) -> str:
    """`text` with as many lines as before, and no comment in them."""
    if any(mark in text for mark in "#%!") or ("/" in text and "//" in text):
        return _COMMENT.sub("", text)
    return text


def is_blank(line: str) -> bool:
    """Whether a line holds only separators. A lone `""` is how pandas writes a missing value."""
    return not line.strip(_PADDING + ',;|"') and line.strip() != '""'


def split_cells(line: str, delimiter: str | None) -> list[str]:
    """The cells of a line, unquoted and trimmed. A `delimiter` of None means any blanks."""
    if delimiter is None:
        cells = _WORD_OR_QUOTED.findall(line.strip(_PADDING))
    elif '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip(_PADDING + "\"'") for cell in cells]


def count_cells(line: str, delimiter: str | None) -> int:
    """Roughly how many cells a line has, before its separator is known."""
    line = re.sub(r'"[^"]*"', "0", line).rstrip(_PADDING + ",;|")
    mark = delimiter or next((mark for mark in ";|\t," if mark in line), None)
    return line.count(mark) + 1 if mark else len(line.split())


def has_open_quote(line: str) -> bool:
    return bool(line.count('"') % 2 and re.search(r'(?:^|[,;|\s])"', line))


def without_trailing_blanks(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def resembles_value(cell: str) -> bool:
    """Whether a cell is a number, a spoilt number or a mark for a missing one, and so no label."""
    return is_number(cell) or bool(_VALUE_LIKE.fullmatch(cell))
