"""Find the row of column names above a text table, and tell it from titles and remarks.

A title can have as many words as the table has columns. So an uncommented line is a header unless
it reads like a title, and a comment is one only if it plainly lists names.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import periodictable

from wimpmass._util.numerals import is_number
from wimpmass.detector import labels
from wimpmass.io.text import headers
from wimpmass.io.text.line import Line, split_cells, without_trailing_blanks

_NAME_WITH_UNIT = re.compile(
    r'"[^"]*"|[(\[]\S*[)\]]|\S+(?:\s+(?:[(\[][^\[\]]*\]|\([^)]*\)|(?:in|/) \w*eV\w*))?'
)
_PROSE_WORDS = {
    *("the", "of", "for", "from", "with", "and", "at", "on", "by", "vs", "versus", "against"),
    *("all", "after", "is", "are", "in", "as", "curve", "spectrum", "table", "list", "file"),
}
_MODIFIERS = {
    *headers.ENERGY_ADJECTIVES,
    *("low", "high", "background", "signal", "threshold", "calibration", "detector", "wimp"),
    *(element.name for element in periodictable.elements),
    *(element.symbol.lower() for element in periodictable.elements if len(element.symbol) > 1),
} - {"no", "nr", "event", "events", "er", "ts"}
_PARTICIPLES = {word for word in headers.ENERGY_ADJECTIVES if word.endswith("ed")} - {"observed"}
_SYMBOL = re.compile(r"[^\W\d]{1,3}\d*|\w+_\S+|\w\(\w\)")


class Header(NamedTuple):
    names: list[str]
    lines: list[Line]
    doubtful_names: Sequence[str] = ()
    """The words of a line that may be a header or a title."""


def find_header(
    above: Sequence[Line], cells: Sequence[list[str]], delimiter: str | None, width: int
) -> Header:
    doubtful: list[str] = []
    plain = [line for line in above if not line.is_comment][-2:]
    splits = {
        line: _split(line, cells, delimiter, width)
        for line in reversed(above)
        if line.is_comment or line in plain
    }

    def is_surely_a_header(line: Line) -> bool:
        return (
            not line.is_comment
            and any(map(headers.names_abscissa, splits[line][0]))
            and (not splits[line][1] or _plainly_lists_names(splits[line][0]))
        )

    # The nearest line comes first, but no comment displaces a sure header.
    for line in [*filter(is_surely_a_header, plain[-1:]), *splits]:
        names, by_blanks = splits[line]
        if not names or (line.is_comment and any(map(is_number, names))):
            continue
        lines, index = [line], above.index(line)
        if index and any(map(headers.is_unit_cell, names)):
            upper_line = above[index - 1]
            upper, upper_by_blanks = _split(upper_line, cells, delimiter, width)
            if len(upper) >= len(names) and _is_header(
                upper_line, upper, upper_by_blanks, cells, delimiter
            ):
                pairs = itertools.zip_longest(upper, names, fillvalue="")
                return Header([" ".join(pair).strip() for pair in pairs], [upper_line, *lines])
        if _is_header(line, names, by_blanks, cells, delimiter):
            return Header(names, lines)
        doubtful = doubtful or names
    return Header([""] * max(width, 1), [], doubtful)


def _split(
    line: Line, cells: Sequence[list[str]], delimiter: str | None, width: int
) -> tuple[list[str], bool]:
    """One name for each column, or none; and whether the line is parted as a sentence would be."""
    label = line.label
    as_prose = not re.search(r"[\t|\"]|[,;]\S|\S\s{2,}\S", label)
    if delimiter is not None:
        names = split_cells(label, delimiter)
        named = len(without_trailing_blanks(names))
        if named == width or (len(names) >= width and (len(names) > 1 and not line.is_comment)):
            return names[: max(named, width)], as_prose and line.is_comment
    if width == 1:
        return [label.strip().strip(',;"')], False
    splits = [
        *(split_cells(label, separator) for separator in "\t,;|"),
        re.split(r"\s{2,}", label.strip()),
    ]
    splits = [[name.strip('"') for name in names if name] for names in splits]
    words = [name.strip('"') for name in _NAME_WITH_UNIT.findall(label)]
    for names in [*splits, words]:
        if len(names) == width:
            return names, as_prose or (names is words and '"' not in label)
    # The names of bins have several words, as in "Bin Center [keV] Events".
    for names in (
        re.split(r"(?<=[\])]) +", label.strip()),
        re.split(r"(?i)(?<!\bbin) +", label.strip()),
    ):
        if len(names) == width and (headers.names_centre(names[0]) or headers.edge_side(names[0])):
            return names, True
    # R writes no name above its row numbers.
    if line.text.startswith('"') and [row[0] for row in cells[:3]] == ["1", "2", "3"]:
        for names in [*splits[1:], words]:
            if len(names) + 1 == width and not line.is_comment:
                return ["", *names], False
    return [], False


def _is_header(
    line: Line, names: list[str], as_prose: bool, cells: Sequence[list[str]], delimiter: str | None
) -> bool:
    if len(names) == 1:
        is_bare = headers.is_known_name(names[0]) and not labels.stated_units(names[0])
        is_remark = labels.stated_units(names[0]) and not headers.may_describe_values(names[0])
        return is_bare or headers.is_energy_label(names[0]) or not (line.is_comment or is_remark)
    if line.is_comment and any(re.search(r"[:=]\s|[:=]$|\s=", name) for name in names):
        return False
    if not as_prose:
        return True
    if _reads_like_a_title(line, names, cells):
        return False
    is_parted_like_the_rows = delimiter is None or delimiter in line.label
    return (is_parted_like_the_rows and not line.is_comment) or _plainly_lists_names(names)


def _reads_like_a_title(line: Line, names: list[str], cells: Sequence[list[str]]) -> bool:
    bare = [name.lower().rstrip(",") for name in names]
    if _PROSE_WORDS.intersection(bare) or any(name.endswith(":") for name in names):
        return True
    if any(map(is_number, line.label.replace(",", " ").split())):
        return True
    spelled_out = [name for name in names if not _SYMBOL.fullmatch(name)]
    if len(spelled_out) == len(names) and not _names_an_axis(names):
        return any(map(headers.is_title_word, names))
    for column, (name, following) in enumerate(itertools.pairwise(bare)):
        if line.is_comment and labels.has_energy_word(name) and following in _PARTICIPLES:
            return True
        if not labels.has_energy_word(following):
            continue
        entries = [row[column] for row in cells if column < len(row)]
        # "Event energy" and "Detector energy" are two names above a count or a label.
        if name in ("event", "events", "nr", "er"):
            if not all(map(str.isdecimal, entries)) or entries != sorted(entries, key=int):
                return True
        elif any(map(is_number, entries)) and _qualifies(names[column], names[column + 1]):
            return True
    return False


def _names_an_axis(names: list[str]) -> bool:
    return any(headers.names_abscissa(name) or headers.names_centre(name) for name in names)


def _qualifies(word: str, energy: str) -> bool:
    """Whether a word before "energy" belongs to it, by its meaning or as a sentence's start."""
    if word.lower().rstrip("-0123456789,") in _MODIFIERS:
        return True
    if headers.names_fraction(word):  # "Efficiency energy" are a curve's two columns
        return False
    is_spelled_out = energy.startswith("energ") and word.isalpha() and len(word) > 2
    return is_spelled_out and (word.istitle() or word.endswith("ed") or "energies" in energy)


def _plainly_lists_names(names: list[str]) -> bool:
    first = names[0]
    if all(map(headers.is_known_name, names)):
        return _names_an_axis(names) or all(map(_SYMBOL.fullmatch, names))
    if headers.names_abscissa(first) and first.endswith((")", "]")):
        return True
    marked = [name.endswith((")", "]")) or "_" in name for name in names]
    if all(mark or headers.is_known_name(name) for name, mark in zip(names, marked, strict=True)):
        return marked[0] or bool(_SYMBOL.fullmatch(first)) or all("_" in n for n in names[1:])
    return headers.names_abscissa(first) and bool(_SYMBOL.fullmatch(first))
