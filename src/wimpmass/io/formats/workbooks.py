"""Excel (.xlsx) and OpenDocument (.ods) workbooks. A sheet is read as the text table it shows."""

from __future__ import annotations

import dataclasses
import io
import itertools
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple
from xml.etree import ElementTree

from wimpmass._util.errors import InputError, import_extra, suggestion
from wimpmass.io.evidence import Choice, ask
from wimpmass.io.file_table import FileTable, check_unpacked_size
from wimpmass.io.formats.named_arrays import refusing_damage
from wimpmass.io.source import Source, open_bytes
from wimpmass.io.text.blocks import read_text_table
from wimpmass.io.text.line import is_ambiguous, is_number

MAX_WORKBOOK_BYTES = 2**27
"""Before and after unpacking, and for the text of a sheet."""
MAX_CELLS = 2**24
"""Of a sheet, with the empty ones before the last of each row."""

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
        is_excel = _EXCEL_PART in archive.namelist()
        sheets = _excel_sheets(source, content) if is_excel else _open_sheets(source, archive)
        texts = {one.name: one.text() for one in _candidates(source, sheets, sheet)}
    with_numbers = [name for name, text in texts.items() if _holds_numbers(text)]
    name = next(iter(with_numbers or texts), "")
    shown = dataclasses.replace(source, part=name, text=texts.get(name, ""))
    if len(with_numbers) > 1:
        empty = read_text_table(dataclasses.replace(shown, text=""), max_rows)
        choices = [Choice("sheet", name, "") for name in with_numbers]
        raise ask(empty, "several sheets hold numbers.", choices)
    shown = dataclasses.replace(shown, line_feeds=texts.get(name, "").count("\n"))
    return read_text_table(shown, max_rows, delimiter="\t")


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


def _as_text(source: Source, rows: Iterable[Iterable[Any]]) -> str:
    lines, cells, size = [], 0, 0
    for row in rows:
        lines.append("\t".join(map(_cell_text, row)) + "\n")
        cells, size = cells + lines[-1].count("\t") + 1, size + len(lines[-1])
        _check_cells(source, cells)
        check_unpacked_size(source, size, MAX_WORKBOOK_BYTES)
    return "".join(lines)


def _check_cells(source: Source, count: int) -> None:
    if count > MAX_CELLS:
        raise InputError(
            f"{source.path}: a sheet has more cells than the limit of {MAX_CELLS:,}. "
            "Keep only the rows and columns that the analysis needs, or save them as CSV."
        )


def _cell_text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        # A true number must not look like text with a thousands separator.
        return repr(value) + "0" * is_ambiguous(repr(value))
    text = " ".join(str(value).replace('"', "'").splitlines()).replace("\t", " ")
    # Above a column of row numbers, this starts no comment.
    return "no" if text == "#" else text


def _excel_sheets(source: Source, content: bytes) -> list[_Sheet]:
    openpyxl = import_extra("openpyxl", "excel", f"Reading the workbook {source.path}")

    def load(*, results: bool) -> Any:
        return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=results)

    def rows(book: Any, name: str) -> Iterator[tuple[Any, ...]]:
        book[name].reset_dimensions()  # some programs state a wrong size, which would cut rows off
        return iter(book[name].iter_rows(values_only=True))

    def text(name: str) -> str:
        typed = _as_text(source, rows(formulas, name))
        if "=" not in typed and "Formula" not in typed:
            return typed
        # A formula that was never calculated stays as it was typed, to be refused as no number.
        pairs = zip(rows(load(results=True), name), rows(formulas, name), strict=True)
        return _as_text(
            source, ([b if a is None else a for a, b in zip(*pair, strict=True)] for pair in pairs)
        )

    formulas = load(results=False)
    return [
        _Sheet(sheet.title, sheet.sheet_state != "visible", lambda name=sheet.title: text(name))  # type: ignore[misc]
        for sheet in formulas.worksheets
    ]


def _open_sheets(source: Source, archive: zipfile.ZipFile) -> list[_Sheet]:
    """Read with the standard library: odfpy returns part of a damaged file without an error."""
    sheets = []
    hidden_styles: set[str] = set()
    rows: list[list[Any]] = []
    empty_rows = cells = 0
    with archive.open(_OPEN_DOCUMENT_PART) as stream:
        for _, element in ElementTree.iterparse(stream):
            if element.tag == f"{_TABLE}table-row":
                row = _open_row(source, element)
                repeats = int(element.get(f"{_TABLE}number-rows-repeated", 1))
                element.clear()
                if row:
                    _check_cells(source, cells := cells + empty_rows + repeats * len(row))
                    rows += [[]] * empty_rows + [row] * repeats
                empty_rows = 0 if row else empty_rows + repeats
            elif element.tag == f"{_TABLE}table":
                is_hidden = element.get(f"{_TABLE}style-name") in hidden_styles
                text = lambda rows=rows: _as_text(source, rows)  # noqa: E731
                sheets.append(_Sheet(element.get(f"{_TABLE}name", ""), is_hidden, text))
                rows, empty_rows = [], 0
            elif any(child.get(f"{_TABLE}display") == "false" for child in element[:1]):
                hidden_styles.update(v for k, v in element.items() if k.endswith("}name"))
    return sheets


def _open_row(source: Source, row: ElementTree.Element) -> list[Any]:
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
        if value is not None:
            _check_cells(source, len(values) + empty + repeats)
            values += itertools.chain([None] * empty, [value] * repeats)
        empty = empty + repeats if value is None else 0
    return values
