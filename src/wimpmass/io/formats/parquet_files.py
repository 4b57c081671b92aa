"""Parquet files, through pyarrow."""

from __future__ import annotations

import functools
import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wimpmass._util.errors import import_extra
from wimpmass.io.file_table import Stored, check_row_count, check_unpacked_size, refused
from wimpmass.io.formats.named_arrays import Contents, as_text, astropy_units, refusing_damage
from wimpmass.io.source import Source, open_bytes

_NUMBER_TYPES = ("int", "uint", "float", "double", "halffloat", "decimal", "null")
_FEW_CELLS = 2**22  # so few are read at once: opening a wide file for each column is slow


def read_parquet(source: Source, max_rows: int) -> Contents:
    with _open(source) as file:
        schema, rows = file.schema_arrow, file.metadata.num_rows
        groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
        check_unpacked_size(source, sum(group.total_byte_size for group in groups))
        check_row_count(source, rows, max_rows)
        entries = _texts(schema.metadata)
        indices = json.loads(entries.pop("pandas", "{}")).get("index_columns", [])
        entries |= json.loads(entries.pop("PANDAS_ATTRS", "{}"))
        entries |= astropy_units(entries.pop("table_meta_yaml", ""))
        ranges = [_range_index(one, rows) for one in indices if isinstance(one, dict)]
    numeric = [field.name for field in schema if str(field.type).startswith(_NUMBER_TYPES)]
    together = set(numeric if rows * len(numeric) <= _FEW_CELLS else ())
    all_numbers = functools.cache(lambda: _read(source, numeric, None))

    def load(name: str, kind: str, where: slice) -> NDArray[Any]:
        with refusing_damage(source, "Parquet file"):
            column = (all_numbers() if name in together else _read(source, [name], where.stop))[
                name
            ]
            if "string" in kind:  # only a unit is looked for, so each text is needed once
                return np.array(column[where].unique().to_pylist(), object)
            # A null becomes NaN, which the table refuses with its row.
            return np.asarray(column[where].cast("float64", safe=False))

    arrays = []
    for field in schema:
        # pandas stores an index without a name so.
        name, kind = "" if field.name.startswith("__index_level_") else field.name, str(field.type)
        is_text, place = "string" in kind and not field.type.num_fields, -(field.name in indices)
        if is_text or kind.startswith(_NUMBER_TYPES) or name.endswith(".mask"):
            loader = functools.partial(load, field.name, kind)
            arrays.append(
                Stored(name, (rows,), loader, _texts(field.metadata), place=place, is_text=is_text)
            )
        else:
            cause = f"does not hold one number a row (its type is {kind:.60})."
            arrays.append(refused(name, f"{cause} Choose another column.", place=place))
    return Contents([*arrays, *filter(None, ranges)], entries)


def _texts(metadata: dict[bytes, bytes] | None) -> dict[str, Any]:
    return {as_text(key): as_text(text) for key, text in (metadata or {}).items()}


def _range_index(index: dict[str, Any], rows: int) -> Stored | None:
    """An evenly spaced index, of which pandas keeps only the ends, unless it just counts rows."""
    start, step = index["start"], index["step"]
    if (index["name"], start, step) == (None, 0, 1):
        return None
    load = lambda where: start + step * np.arange(min(where.stop or rows, rows))  # noqa: E731
    return Stored(as_text(index["name"]), (rows,), load, place=-1)


def _read(source: Source, names: list[str], rows: int | None) -> Any:
    with _open(source) as file:
        if rows is None or file.metadata.num_rows <= rows:
            return file.read(names, use_threads=False)
        return next(file.iter_batches(rows, columns=names, use_threads=False))


@contextmanager
def _open(source: Source) -> Iterator[Any]:
    parquet = import_extra("pyarrow.parquet", "parquet", f"Reading the Parquet file {source.path}")
    with refusing_damage(source, "Parquet file"), open_bytes(source.path) as stream:
        yield parquet.ParquetFile(stream)
