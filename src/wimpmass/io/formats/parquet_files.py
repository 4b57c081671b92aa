"""Parquet files, through pyarrow."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wimpmass._util.errors import import_extra
from wimpmass.io.file_table import ArrayTable, Stored, check_row_count, check_unpacked_size
from wimpmass.io.formats import named_arrays
from wimpmass.io.formats.named_arrays import NamedArrays, as_text, with_unit
from wimpmass.io.source import Source, open_bytes

_NUMBER_TYPES = ("int", "uint", "float", "double", "halffloat", "decimal")


def read_parquet(source: Source, max_rows: int) -> ArrayTable:
    with _open(source) as file:
        schema, rows = file.schema_arrow, file.metadata.num_rows
        groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
        check_unpacked_size(source, sum(group.total_byte_size for group in groups))
    check_row_count(source, rows, max_rows)
    columns: NamedArrays = []
    for field in schema:
        unit = (field.metadata or {}).get(b"unit") or (field.metadata or {}).get(b"units")
        # pandas stores an index without a name so.
        name = "" if field.name.startswith("__index_level_") else field.name
        is_number = str(field.type).startswith(_NUMBER_TYPES)
        stored = Stored(rows, functools.partial(_load, source, field.name))
        columns.append((with_unit(name, unit), stored if is_number else np.empty(1, object)))
    texts = {as_text(key): as_text(text) for key, text in (schema.metadata or {}).items()}
    units = {key: text for key, text in texts.items() if "unit" in key.lower()}
    units |= named_arrays.astropy_units(texts.get("table_meta_yaml", ""))
    return named_arrays.table_of(source, columns, texts=units)


def _load(source: Source, name: str, rows: int | None) -> NDArray[Any]:
    with _open(source) as file:
        if rows is None or file.metadata.num_rows <= rows:
            table = file.read([name], use_threads=False)
        else:
            table = next(file.iter_batches(rows, columns=[name], use_threads=False))
        # A null becomes NaN, which the table refuses with its row.
        return np.asarray(table[name].cast("float64", safe=False))


@contextmanager
def _open(source: Source) -> Iterator[Any]:
    parquet = import_extra("pyarrow.parquet", "parquet", f"Reading the Parquet file {source.path}")
    with named_arrays.refusing_damage(source, "Parquet file"), open_bytes(source.path) as stream:
        yield parquet.ParquetFile(stream)
