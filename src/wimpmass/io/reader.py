"""The one table reader. A file's format is told by its content, never by its name."""

from __future__ import annotations

from wimpmass._util.errors import InputError
from wimpmass.io.file_table import FileTable
from wimpmass.io.formats import hepdata
from wimpmass.io.formats.hdf5_files import is_hdf5, read_hdf5
from wimpmass.io.formats.json_files import is_bracket_list, is_json, read_bracket_list, read_json
from wimpmass.io.formats.named_arrays import Contents, table_of
from wimpmass.io.formats.numpy_files import read_npy, read_npz
from wimpmass.io.formats.parquet_files import read_parquet
from wimpmass.io.formats.root_files import read_root
from wimpmass.io.formats.workbooks import is_workbook, read_workbook
from wimpmass.io.source import MAX_FILE_BYTES, FilePath, Source, open_source
from wimpmass.io.text.blocks import read_text_table

MAX_MATRIX_BYTES = 2**28
"""Twice the largest matrix with all its digits."""

_BINARY_READERS = {b"\x93NUMPY": read_npy, b"PK\x03\x04": read_npz, b"root\x00": read_root}
_REFUSED_FORMATS = {
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): "a pickle, which is never loaded",
    (b"\xd0\xcf\x11\xe0",): "an Excel workbook of the old kind (.xls), or one with a password",
    (b"%PDF",): "a PDF document",
    (b"{\\rtf",): "a rich-text document",
    (b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"\x1f\x8b"): "compressed, and not just by gzip",
}
_REMEDY = "Save the table as plain text, CSV, .xlsx or .npy."


def read_table(
    path: FilePath, *, max_rows: int, sheet: object = None, is_matrix: bool = False
) -> FileTable:
    source = open_source(path, max_bytes=MAX_MATRIX_BYTES if is_matrix else MAX_FILE_BYTES)
    found = _read(source, max_rows, sheet)
    if isinstance(found, Contents):
        return table_of(source, found, max_rows, is_matrix=is_matrix)
    return found


def _read(source: Source, max_rows: int, sheet: object) -> Contents | FileTable:
    if is_workbook(source):
        return read_workbook(source, max_rows, sheet)
    if sheet is not None:
        raise InputError(f"{source.path} is no workbook, so it has no sheets. Leave out sheet.")
    for signature, reader in _BINARY_READERS.items():
        if source.head.startswith(signature):
            return reader(source)
    if is_hdf5(source.head):
        return read_hdf5(source)
    if source.head.startswith(b"PAR1"):
        return read_parquet(source, max_rows)
    for signatures, kind in _REFUSED_FORMATS.items():
        if source.head.startswith(signatures):
            raise InputError(f"{source.path} is {kind}. {_REMEDY}")
    head = source.head.decode(source.encoding, errors="replace").replace("\r", "\n")
    if "\0" in head:
        raise InputError(f"{source.path} holds binary data of an unknown format. {_REMEDY}")
    if is_json(head):
        return read_json(source, max_rows)
    for recognises, text_reader in (
        (hepdata.is_yaml, hepdata.read_yaml),
        (hepdata.is_csv, hepdata.read_csv),
        (is_bracket_list, read_bracket_list),
    ):
        if recognises(head):
            return text_reader(source, max_rows)
    return read_text_table(source, max_rows)
