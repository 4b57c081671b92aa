"""NumPy's `.npy` and `.npz` files. Nothing is unpickled."""

from __future__ import annotations

import functools
import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from wimpmass._util.errors import InputError
from wimpmass.io.file_table import Stored, check_column_count, check_unpacked_size
from wimpmass.io.formats.named_arrays import Contents
from wimpmass.io.source import Source, open_bytes


def read_npy(source: Source) -> Contents:
    return Contents(_arrays(source, "", source.size))


def read_npz(source: Source) -> Contents:
    # This has been opened once, to tell it from a workbook.
    with open_bytes(source.path) as stream, zipfile.ZipFile(stream) as archive:
        sizes = {member.filename: member.file_size for member in archive.infolist()}
    if not sizes or not all(name.endswith(".npy") for name in sizes):
        raise InputError(
            f"{source.path} is a zip archive, but no .npz, .xlsx or .ods file. "
            "Unpack it, or save the table as CSV."
        )
    check_column_count(source, len(sizes))
    check_unpacked_size(source, sum(sizes.values()))
    return Contents([one for name, size in sizes.items() for one in _arrays(source, name, size)])


def _arrays(source: Source, member: str, size: int) -> list[Stored]:
    """An array, or the fields of its records. Only the header is read for now."""
    with _open(source, member) as stream:
        major, _ = npy.read_magic(stream)
        read_header = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
        (shape, is_fortran, dtype), start = read_header(stream), stream.tell()
        if dtype.hasobject:
            raise InputError(
                f"{source.path} holds pickled Python objects, which are never loaded. "
                "Save numbers instead: np.save(name, np.asarray(values, dtype=float))."
            )
        if start + math.prod(shape) * dtype.itemsize > size:
            raise ValueError("it is shorter than its header says")

    def load(field: str | None, where: Any) -> NDArray[Any]:
        with _open(source, member) as stream:
            if isinstance(where, slice) and where.stop and not is_fortran:
                stream.seek(start)
                head = (min(where.stop, shape[0]), *shape[1:])
                array = np.frombuffer(stream.read(math.prod(head) * dtype.itemsize), dtype)
                array = array.reshape(head)
            else:
                array = npy.read_array(stream, allow_pickle=False)
        return np.asarray((array[field] if field else array)[where])

    def stored(name: str, kind: np.dtype[Any], field: str | None = None) -> Stored:
        loader = functools.partial(load, field)
        return Stored(name, shape, loader, is_text=kind.kind in "SU")

    if not dtype.fields:
        return [stored(member.removesuffix(".npy"), dtype)]
    fields = {name: dtype.fields[name] for name in dtype.names or ()}
    return [
        stored(f"{name} ({about[-1]})" if len(about) > 2 else name, about[0], name)
        for name, about in fields.items()
    ]


@contextmanager
def _open(source: Source, member: str) -> Iterator[IO[bytes]]:
    try:
        with open_bytes(source.path) as stream:
            if not member:
                yield stream
                return
            with zipfile.ZipFile(stream) as archive, archive.open(member) as content:
                yield content
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError) as error:
        raise InputError(
            f"{source.path}: the archive is damaged ({error}). Save it again."
        ) from None
    except (ValueError, SyntaxError, tokenize.TokenError) as error:
        raise InputError(f"{source.path}: the array is damaged ({error}). Save it again.") from None
