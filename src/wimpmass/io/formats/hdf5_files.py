"""HDF5 files, through h5py: datasets of lists, columns or records, and pandas' fixed format."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wimpmass._util.errors import InputError, import_extra
from wimpmass.io.file_table import ArrayTable, Stored, check_row_count, check_unpacked_size
from wimpmass.io.formats import named_arrays
from wimpmass.io.formats.named_arrays import MAX_COLUMNS, NamedArrays, as_text, with_unit
from wimpmass.io.source import Source, open_bytes

_MOST_TEXT_BYTES = 2**20
_ASTROPY_SUFFIX = ".__table_column_meta__"


def read_hdf5(source: Source, max_rows: int) -> ArrayTable:
    """Columns are named by their dataset's path, and take their unit from its attributes."""
    columns: NamedArrays = []
    texts: dict[str, str] = {}
    single_values = []
    with _open(source) as file:
        objects = {"": file}
        # This follows no link to another file.
        file.visititems(objects.__setitem__)
        for path, item in objects.items():
            if not hasattr(item, "dtype"):
                prefix = _prefix(file, path) if "pandas_type" in item.attrs else path and f"{path}/"
                keys = (key for key in item.attrs if "unit" in key.lower())
                texts |= {prefix + key: as_text(item.attrs[key]) for key in keys}
            elif item.shape is None:
                continue
            elif pandas_type := as_text(item.parent.attrs.get("pandas_type")):
                columns += _pandas_columns(source, item, pandas_type, max_rows)
            elif path.endswith(_ASTROPY_SUFFIX):
                prefix = _prefix(file, path.removesuffix(_ASTROPY_SUFFIX))
                texts |= named_arrays.astropy_units("\n".join(_texts(source, item)), prefix)
            elif item.dtype.kind in "SO" and item.size == 1:
                texts[path] = _texts(source, item)[0]
            else:
                columns += _columns(source, item, max_rows)
                single_values += [columns[-1][0]] if not item.shape and columns else []
    if not columns:
        raise InputError(f"{source.path} holds no table. Save the values as a dataset of numbers.")
    return named_arrays.table_of(source, columns, texts=texts, single_values=single_values)


def _prefix(file: Any, table: str) -> str:
    """What a table's columns are named after: its path, unless the file holds just that table."""
    has_others = len(file) > 1 + (table + _ASTROPY_SUFFIX in file)
    return f"{table}/" if has_others or "/" in table else ""


def _columns(source: Source, dataset: Any, max_rows: int) -> NamedArrays:
    path, shape = dataset.name.lstrip("/"), dataset.shape
    units = [dataset.attrs[key] for key in dataset.attrs if key.lower() in ("unit", "units")]
    unit = units[0] if units else ""
    stored = functools.partial(_stored, source, dataset, max_rows)
    if dataset.dtype.names:
        prefix = _prefix(dataset.file, path)
        return [
            (with_unit(prefix + name, unit), stored(field=name)) for name in dataset.dtype.names
        ]
    if sum(length != 1 for length in shape) <= 1:
        return [(with_unit(path, unit), stored())]
    if len(shape) != 2 or min(shape) > MAX_COLUMNS:  # such as images or traces beside the table
        return []
    across = 0 if named_arrays.is_stored_as_rows(source, shape) else 1
    return [
        (with_unit(named_arrays.column_label(path, index), unit), stored(at=(across, index)))
        for index in range(shape[across])
    ]


def _pandas_columns(source: Source, dataset: Any, kind: str, max_rows: int) -> NamedArrays:
    if kind != "frame":
        raise InputError(
            f"{source.path} holds a pandas {kind}, whose column names are pickled and never "
            'loaded. Save a DataFrame with to_hdf(format="fixed"), or with to_parquet.'
        )
    if not dataset.name.endswith("_values") or dataset.ndim != 2:
        return []
    names = _texts(source, dataset.file[dataset.name.removesuffix("values") + "items"])
    prefix = _prefix(dataset.file, dataset.parent.name.lstrip("/"))
    return [
        (prefix + name, _stored(source, dataset, max_rows, at=(1, index)))
        for index, name in enumerate(names)
    ]


def _texts(source: Source, dataset: Any) -> list[str]:
    _check_dataset(source, dataset, _MOST_TEXT_BYTES)
    return [as_text(entry) for entry in np.ravel(dataset[()]).tolist()]


def _stored(
    source: Source,
    dataset: Any,
    max_rows: int,
    *,
    field: str | None = None,
    at: tuple[int, int] | None = None,
) -> Stored:
    """A dataset, one field of its records, or the column `at` an axis and an index."""
    path, shape = dataset.name, dataset.shape
    along = 1 - at[0] if at else int(np.argmax(shape or (1,)))
    length = shape[along] if shape else 1

    def load(rows: int | None) -> NDArray[Any]:
        check_row_count(source, length if rows is None else 0, max_rows)
        where: list[slice | int] = [slice(None)] * len(shape)
        if shape:
            where[along] = slice(rows)
        if at:
            where[at[0]] = at[1]
        with _open(source) as file:
            _check_dataset(source, file[path])
            values = np.asarray((file[path].fields(field) if field else file[path])[tuple(where)])
        return values if field and values.ndim > 1 else values.reshape(-1)

    return Stored(length, load)


def _check_dataset(source: Source, dataset: Any, max_bytes: int | None = None) -> None:
    if dataset.is_virtual or dataset.external:
        raise InputError(
            f"{source.path}: {dataset.name!r} is stored in other files. "
            "Copy its values into this one."
        )
    size = max(math.prod(dataset.shape), math.prod(dataset.chunks or ()))
    check_unpacked_size(source, size * dataset.dtype.itemsize, max_bytes)


@contextmanager
def _open(source: Source) -> Iterator[Any]:
    h5py = import_extra("h5py", "hdf5", f"Reading the HDF5 file {source.path}")
    with (
        named_arrays.refusing_damage(source, "HDF5 file"),
        open_bytes(source.path) as stream,
        h5py.File(stream, "r") as file,
    ):
        yield file
