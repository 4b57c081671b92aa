"""NumPy's `.npy` and `.npz` files. Nothing is unpickled."""

from __future__ import annotations

import math
import tokenize
import zipfile
import zlib
from typing import IO

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from wimpmass._util.errors import InputError
from wimpmass.io.file_table import ArrayTable, check_row_count, check_unpacked_size
from wimpmass.io.formats.named_arrays import NamedArrays, as_text, split_columns, table_of
from wimpmass.io.source import Source, open_bytes


def read_npy(source: Source, max_rows: int) -> ArrayTable:
    with open_bytes(source.path) as stream:
        array = _read_array(source, stream, source.size, max_rows)
    return table_of(source, split_columns(source, "", array))


def read_npz(source: Source, max_rows: int) -> ArrayTable:
    columns: NamedArrays = []
    texts: dict[str, str] = {}
    single_values = []
    try:
        with open_bytes(source.path) as stream, zipfile.ZipFile(stream) as archive:
            members = archive.infolist()
            if not members or not all(member.filename.endswith(".npy") for member in members):
                raise InputError(
                    f"{source.path} is a zip archive, but no .npz, .xlsx or .ods file. "
                    "Unpack it, or save the table as CSV."
                )
            check_unpacked_size(source, sum(member.file_size for member in members))
            for member in members:
                with archive.open(member) as content:
                    array = _read_array(source, content, member.file_size, max_rows)
                name = member.filename.removesuffix(".npy")
                columns += split_columns(source, name, array)
                if array.ndim == 0:
                    single_values.append(name)
                    texts |= {name: as_text(array)} if as_text(array) else {}
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, UnicodeError) as error:
        raise InputError(
            f"{source.path}: the archive is damaged ({error}). Save it again."
        ) from None
    return table_of(source, columns, texts=texts, single_values=single_values)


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
