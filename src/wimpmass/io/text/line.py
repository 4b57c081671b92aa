"""One line of text: its comment, its cells, and the numbers in them."""

from __future__ import annotations

import csv
import re
from typing import NamedTuple

# A spreadsheet's error value starts with "#" too, but stands for a row and must not vanish.
_SPREADSHEET_ERROR = r"\#(?:N/A|NV\b|DIV/0!?|[A-Z]{3,8}[!?])"
_COMMENT = re.compile(
    rf"""^[^\S\n]*"?(?!{_SPREADSHEET_ERROR})(?:[#%!]|//).*
    | (?<=[\d.])[^\S\n]*(?!{_SPREADSHEET_ERROR})(?:\#|//).*
    | [^\S\n](?:\#[^\S\n]|!|%[^\S\n]*[A-Za-z]).*""",
    re.MULTILINE | re.VERBOSE,
)
_NUMBER = re.compile(
    r"""(?P<mantissa>[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+))
    (?:`[`\d.]*)?                                        # Mathematica's precision mark
    (?:(?:[eEdDqQ]|\*\^|\ ?[*×x]\ ?10\^)(?P<exponent>[-+]?\d+)
     | (?<=\d{5})(?P<bare_exponent>[-+]\d{3}))?          # Fortran drops the E before 3 digits
    (?P<percent>\ ?%)?""",
    re.ASCII | re.VERBOSE,
)
_GROUPED = re.compile(
    r"(?P<whole>[-+]?[1-9]\d{0,2}(?P<mark>[,.'’ \xa0\u202f])\d{3}(?:(?P=mark)\d{3})*)"
    r"(?P<fraction>(?!(?P=mark))[.,]\d+)?",
    re.ASCII,
)
_THOUSANDS_OR_DECIMAL = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_NOT_FINITE = re.compile(r"[-+]?(?:nan|inf|infinity)", re.IGNORECASE)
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


def is_number(cell: str) -> bool:
    return _value(cell) is not None


def resembles_value(cell: str) -> bool:
    """Whether a cell is a number, a spoilt number or a mark for a missing one, and so no label."""
    return is_number(cell) or bool(_VALUE_LIKE.fullmatch(cell))


def is_ambiguous(cell: str) -> bool:
    """Whether the cell's one mark could be a decimal mark or a thousands separator."""
    return bool(_THOUSANDS_OR_DECIMAL.fullmatch(cell))


def parse_number(cell: str, decimal_mark: str) -> float:
    """The cell's value. A `ValueError` gives the cause and the remedy."""
    if not cell:
        raise ValueError("the value is missing. Fill it in or remove the row")
    if decimal_mark not in cell and is_ambiguous(cell):
        raise ValueError(
            f"{cell!r} is ambiguous: its mark may be decimal or may separate thousands. "
            f"Write the numbers with a decimal point and no thousands separator: {cell[:-4]}"
            f"{cell[-3:]} or {cell[:-4]}.{cell[-3:]}0"
        )
    value = _value(cell)
    if value is None:
        raise ValueError(
            f"{shorten(cell)!r} is not a number. Correct it, or start the line with # to skip it"
        )
    return value


def shorten(text: str) -> str:
    return text if len(text) <= 60 else text[:57] + "..."


def _value(cell: str) -> float | None:
    cell = cell.replace("−", "-")
    if number := _NUMBER.fullmatch(cell):
        exponent = number["exponent"] or number["bare_exponent"] or "0"
        mantissa = number["mantissa"].replace(",", ".")
        if number["percent"] and exponent == "0":  # dividing by 100 would round a second time
            return float(f"{mantissa}e-2")
        return float(f"{mantissa}e{exponent}") / (100 if number["percent"] else 1)
    if grouped := _GROUPED.fullmatch(cell):
        whole = grouped["whole"].replace(grouped["mark"], "")
        return float(whole + (grouped["fraction"] or "").replace(",", "."))
    return float(cell) if _NOT_FINITE.fullmatch(cell) else None
