"""Excel (.xlsx) and OpenDocument (.ods) workbooks. A sheet is read as the text table it shows."""

from __future__ import annotations

import dataclasses
import functools
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from decimal import Decimal
from typing import Any, NamedTuple
from xml.etree import ElementTree

from wimpmass._util.errors import InputError, import_extra, suggestion
from wimpmass._util.numerals import is_ambiguous, is_number
from wimpmass.detector import labels
from wimpmass.io.evidence import Choice, ask
from wimpmass.io.file_table import FileTable, check_unpacked_size
from wimpmass.io.formats.named_arrays import refusing_damage
from wimpmass.io.source import Source, open_bytes
from wimpmass.io.text.blocks import read_text_table

MAX_WORKBOOK_BYTES = 2**27
"""Before and after unpacking, and for the text of a sheet."""
MAX_CELLS = 2**24
"""Of a sheet, with the empty ones before the last of each row."""

_MOST_TAGS_IN_A_ROW = 2**18  # 16 for each of the 16,384 columns that a sheet can have
# Strict Open XML differs from what openpyxl reads in the names of its namespaces.
_STRICT_NAMES = {
    b"purl.oclc.org/ooxml/spreadsheetml/": b"schemas.openxmlformats.org/spreadsheetml/2006/",
    b"purl.oclc.org/ooxml/officeDocument/": b"schemas.openxmlformats.org/officeDocument/2006/",
}
_FORMAT_TEXT = re.compile(r'"[^"]*"|\\.')
_EXCEL_PART, _OPEN_DOCUMENT_PART = "xl/workbook.xml", "content.xml"
_OFFICE, _TABLE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}" for name in ("office", "table", "text")
)


class _Sheet(NamedTuple):
    name: str
    is_hidden: bool
    text: Callable[[], str]


def is_workbook(source: Source) -> bool:
    if not source.head.startswith(b"PK\x03\x04"):
        return False
    with (
        refusing_damage(source, "zip archive"),
        open_bytes(source.path) as stream,
        zipfile.ZipFile(stream) as archive,
    ):
        return not {_EXCEL_PART, _OPEN_DOCUMENT_PART}.isdisjoint(archive.namelist())


def read_workbook(source: Source, max_rows: int, sheet: object) -> FileTable:
    """The sheet asked for, or else the only visible one that holds numbers."""
    source.check_size(MAX_WORKBOOK_BYTES, "a workbook")
    with open_bytes(source.path) as stream:
        content = stream.read()
    with refusing_damage(source, "workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # openpyxl remarks on styles and extensions that it skips
        archive = zipfile.ZipFile(io.BytesIO(content))
        unpacked = sum(member.file_size for member in archive.infolist())
        check_unpacked_size(source, unpacked, MAX_WORKBOOK_BYTES)
        for member in archive.namelist():
            if member.endswith(".xml"):
                _check_markup(source, archive.read(member))
        is_excel = _EXCEL_PART in archive.namelist()
        sheets = (_excel_sheets if is_excel else _open_sheets)(source, archive)
        if not sheets:
            raise InputError(f"{source.path} has no sheet of cells. Save it as .xlsx or as CSV.")
        texts = {one.name: one.text() for one in _candidates(source, sheets, sheet)}
        with_numbers = [name for name, text in texts.items() if _holds_numbers(text)]
        unseen = [] if with_numbers or sheet is not None else sheets
        hidden = [one.name for one in unseen if one.is_hidden and _holds_numbers(one.text())]
    name = next(iter(with_numbers or texts), "")
    shown = dataclasses.replace(source, part=name, text=texts.get(name, ""))
    if len(with_numbers) > 1 or hidden:
        empty = read_text_table(dataclasses.replace(shown, text=""), max_rows)
        choices = [Choice("sheet", name, "") for name in with_numbers or [*texts, *hidden]]
        raise ask(empty, f"{'only hidden' if hidden else 'several'} sheets hold numbers.", choices)
    shown = dataclasses.replace(shown, line_feeds=texts.get(name, "").count("\n"))
    return read_text_table(shown, max_rows, delimiter="\t")


def _check_markup(source: Source, markup: bytes) -> None:
    """Count cells in the bytes, since a parser would build a whole row before it hands it over."""
    if markup.count(b"<") <= _MOST_TAGS_IN_A_ROW:
        return
    _check_cells(source, markup.count(b"<c>") + markup.count(b"<c/") + markup.count(b"<c "))
    ends = [match.start() for match in re.finditer(rb"row[ >/]", markup)]
    is_sheet = b"sheetData" in markup or b"table-row" in markup
    for start, end in itertools.pairwise([*ends, len(markup)] if is_sheet else []):
        if markup.count(b"<", start, end) > _MOST_TAGS_IN_A_ROW:
            raise InputError(
                f"{source.path}: a row has more cells than the limit of 16,384. "
                "Keep only the columns that the analysis needs, or save them as CSV."
            )


def _candidates(source: Source, sheets: list[_Sheet], wanted: object) -> list[_Sheet]:
    if wanted is None:
        return [sheet for sheet in sheets if not sheet.is_hidden]
    named = [sheet for sheet in sheets if sheet.name.casefold() == str(wanted).casefold()]
    if type(wanted) is int and 0 <= wanted < len(sheets):
        return [sheets[wanted]]
    if not named:
        hint = suggestion(wanted, [sheet.name for sheet in sheets])
        raise InputError(f"{source.path} has no sheet {wanted!r}. {hint}")
    return named


def _holds_numbers(text: str) -> bool:
    cells = (cell for line in text.split("\n", 20_000)[:-1] for cell in line.split("\t"))
    return any(map(is_number, cells))


def _as_text(source: Source, rows: Iterable[Iterable[Any]], units: set[str]) -> str:
    """`units` are those in the formats of cells, known once the rows have been gone through."""
    lines, cells, size = [], 0, 0
    for row in rows:
        lines.append("\t".join(["" if cell is None else _cell_text(cell) for cell in row]) + "\n")
        cells, size = cells + lines[-1].count("\t") + 1, size + len(lines[-1])
        _check_cells(source, cells)
        check_unpacked_size(source, size, MAX_WORKBOOK_BYTES)
    return "".join([*lines, *(f"# the format of a cell says {unit}\n" for unit in sorted(units))])


def _check_cells(source: Source, count: int) -> None:
    if count > MAX_CELLS:
        raise InputError(
            f"{source.path}: a sheet has more cells than the limit of {MAX_CELLS:,}. "
            "Keep only the rows and columns that the analysis needs, or save them as CSV."
        )


def _cell_text(value: Any) -> str:
    if isinstance(value, float):
        # A true number must not look like text with a thousands separator.
        return repr(value) + "0" * is_ambiguous(repr(value))
    text = " ".join(str(value).replace('"', "'").splitlines()).replace("\t", " ")
    # Above a column of row numbers, this starts no comment.
    return "no" if text == "#" else text


def _as_shown(number: float, is_percent: bool, suffix: str, units: set[str]) -> float | str:
    """A number as its CSV would have it, with all its digits. `units` gains the suffix's."""
    units.update(labels.stated_units(suffix) if suffix else ())
    if is_percent or "%" in suffix:
        return f"{Decimal(repr(number)).scaleb(2 * is_percent):f}%"
    return number


def _excel_sheets(source: Source, archive: zipfile.ZipFile) -> list[_Sheet]:
    openpyxl = import_extra("openpyxl", "excel", f"Reading the workbook {source.path}")
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as copy:
        for member in archive.namelist():
            part = archive.read(member)
            for strict, usual in _STRICT_NAMES.items():
                part = part.replace(strict, usual)
            copy.writestr(member, part)
    # Programs that cannot calculate store 0 for each formula, and ask Excel to calculate them all.
    has_placeholders = b'fullCalcOnLoad="1"' in archive.read(_EXCEL_PART)

    def load(*, results: bool) -> Any:
        return openpyxl.load_workbook(content, read_only=True, data_only=results)

    def rows(book: Any, name: str) -> Iterator[tuple[Any, ...]]:
        book[name].reset_dimensions()  # some programs state a wrong size, which would cut rows off
        return iter(book[name].iter_rows())

    def value(cell: Any, units: set[str]) -> Any:
        if type(cell.value) not in (int, float) or (style := cell.number_format) == "General":
            return cell.value
        suffix = "".join(_FORMAT_TEXT.findall(style)).replace('"', " ").replace("\\", "")
        return _as_shown(cell.value, "%" in _FORMAT_TEXT.sub("", style), suffix, units)

    def result(cell: Any, typed: Any, units: set[str]) -> Any:
        # A formula that was never calculated stays as it was typed, to be refused as no number.
        is_missing = cell.value is None and cell.data_type != "str"
        is_placeholder = has_placeholders and cell.value == 0 and typed.data_type == "f"
        return typed.value if is_missing or is_placeholder else value(cell, units)

    def text(name: str) -> str:
        units: set[str] = set()
        cells = ([c.value and value(c, units) for c in row] for row in rows(formulas, name))
        typed = _as_text(source, cells, units)
        if "=" not in typed and "Formula" not in typed:
            return typed
        pairs = zip(rows(load(results=True), name), rows(formulas, name), strict=True)
        cells = ([result(*two, units) for two in zip(*pair, strict=True)] for pair in pairs)
        return _as_text(source, cells, units)

    formulas = load(results=False)
    return [
        _Sheet(sheet.title, sheet.sheet_state != "visible", functools.partial(text, sheet.title))
        for sheet in formulas.worksheets
    ]


def _open_sheets(source: Source, archive: zipfile.ZipFile) -> list[_Sheet]:
    """Read with the standard library: odfpy returns part of a damaged file without an error."""
    sheets = []
    hidden_styles: set[str] = set()
    rows: list[list[Any]] = []
    units: set[str] = set()
    empty_rows = cells = 0
    with archive.open(_OPEN_DOCUMENT_PART) as stream:
        for _, element in ElementTree.iterparse(stream):
            if element.tag == f"{_TABLE}table-row":
                row = _open_row(source, element, units)
                repeats = int(element.get(f"{_TABLE}number-rows-repeated", 1))
                element.clear()
                if row:
                    _check_cells(source, cells := cells + empty_rows + repeats * len(row))
                    rows += [[]] * empty_rows + [row] * repeats
                empty_rows = 0 if row else empty_rows + repeats
            elif element.tag == f"{_TABLE}table":
                is_hidden = element.get(f"{_TABLE}style-name") in hidden_styles
                text = functools.partial(_as_text, source, rows, units)
                sheets.append(_Sheet(element.get(f"{_TABLE}name", ""), is_hidden, text))
                rows, units, empty_rows = [], set(), 0
            elif any(child.get(f"{_TABLE}display") == "false" for child in element[:1]):
                hidden_styles.update(v for k, v in element.items() if k.endswith("}name"))
    return sheets


def _open_row(source: Source, row: ElementTree.Element, units: set[str]) -> list[Any]:
    """The row's values, without the empty cells that pad it to the sheet's width."""
    values: list[Any] = []
    empty = 0
    for cell in row:
        repeats = int(cell.get(f"{_TABLE}number-columns-repeated", 1))
        shown = " ".join("".join(part.itertext()) for part in cell.findall(f"{_TEXT}p"))
        number = cell.get(f"{_OFFICE}value")
        # A formula's error may come with the value 0.
        is_error = shown.startswith(("#", "Err:")) and shown.strip("#")
        value = float(number) if number and not is_error else shown or cell.get(f"{_TABLE}formula")
        if isinstance(value, float):
            is_percent = cell.get(f"{_OFFICE}value-type") == "percentage"
            value = _as_shown(value, is_percent, shown.lstrip("0123456789.,+- "), units)
        elif not shown and cell.get(f"{_OFFICE}value-type") == "string":
            value = None  # a formula whose result is ""
        if value is not None:
            _check_cells(source, len(values) + empty + repeats)
            values += itertools.chain([None] * empty, [value] * repeats)
        empty = empty + repeats if value is None else 0
    return values
