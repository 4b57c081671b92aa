"""NumPy's `.npy` and `.npz` files. Nothing is unpickled."""

from __future__ import annotations

import math
import tokenize
import zipfile
import zlib
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from wimpmass._util.errors import InputError
from wimpmass.io.file_table import ArrayTable, check_row_count
from wimpmass.io.source import MAX_FILE_BYTES, Source, open_bytes

_MAX_COLUMNS = 1000
_NamedArrays = list[tuple[str, NDArray[np.generic]]]


def read_npy(source: Source, max_rows: int) -> ArrayTable:
    with open_bytes(source.path) as stream:
        array = _read_array(source, stream, source.size, max_rows)
    return _table(source, _columns(source, "", array))


def read_npz(source: Source, max_rows: int) -> ArrayTable:
    columns: _NamedArrays = []
    try:
        with open_bytes(source.path) as stream, zipfile.ZipFile(stream) as archive:
            members = archive.infolist()
            if not members or not all(member.filename.endswith(".npy") for member in members):
                raise InputError(
                    f"{source.path} is a spreadsheet or a zip archive, not a NumPy .npz file. "
                    "Save the table as CSV, or unpack it."
                )
            if sum(member.file_size for member in members) > MAX_FILE_BYTES:
                raise InputError(
                    f"{source.path} unpacks to more than the limit of "
                    f"{MAX_FILE_BYTES / 2**20:,.0f} MiB. Save only the arrays that are needed."
                )
            for member in members:
                with archive.open(member) as content:
                    array = _read_array(source, content, member.file_size, max_rows)
                columns += _columns(source, member.filename.removesuffix(".npy"), array)
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, UnicodeError) as error:
        raise InputError(
            f"{source.path}: the archive is damaged ({error}). Save it again."
        ) from None
    return _table(source, columns)


def _read_array(source: Source, stream: IO[bytes], size: int, max_rows: int) -> NDArray[np.generic]:
    try:
        # The header is checked first, since NumPy allocates whatever it claims.
        major, _ = npy.read_magic(stream)
        read_header = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
        shape, _, dtype = read_header(stream)
        if dtype.hasobject:
            raise InputError(
                f"{source.path} holds pickled Python objects, which are never loaded. "
                "Save numbers instead: np.save(name, np.asarray(values, dtype=float))."
            )
        check_row_count(source, max(shape, default=1), max_rows)
        if math.prod(shape) * dtype.itemsize > size:
            raise ValueError("it is shorter than its header says")
        stream.seek(0)
        return npy.read_array(stream, allow_pickle=False)
    except InputError:
        raise
    except (ValueError, SyntaxError, tokenize.TokenError) as error:
        raise InputError(f"{source.path}: the array is damaged ({error}). Save it again.") from None


def _columns(source: Source, name: str, array: NDArray[Any]) -> _NamedArrays:
    if array.dtype.names:
        return [(field, np.atleast_1d(array[field])) for field in array.dtype.names]
    if sum(length != 1 for length in array.shape) <= 1:
        return [(name, array.reshape(-1))]
    if array.ndim != 2 or min(array.shape) > _MAX_COLUMNS:
        raise InputError(
            f"{source.path}: an array of shape {array.shape} is not a table. "
            "Save a list of values, or a few columns."
        )
    # np.save(name, [x, y]) stores the columns as two long rows.
    stored_as_rows = array.shape[1] > _MAX_COLUMNS or array.shape[0] == 2 < array.shape[1]
    columns = array if stored_as_rows else array.T
    return [(name and f"{name}[{index}]", column) for index, column in enumerate(columns)]


def _table(source: Source, columns: _NamedArrays) -> ArrayTable:
    return ArrayTable(
        source=source,
        names=tuple(name for name, _ in columns),
        filled=tuple(range(len(columns))),
        arrays=[array for _, array in columns],
    )
