"""HDF5 files, through h5py: plain datasets, and what pandas, astropy and uhi write."""

from __future__ import annotations

import contextlib
import math
import posixpath
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wimpmass._util.errors import InputError, import_extra
from wimpmass.io.file_table import (
    HEAD_ROWS,
    Stored,
    check_column_count,
    check_unpacked_size,
    held,
    refused,
)
from wimpmass.io.formats import named_arrays
from wimpmass.io.formats.named_arrays import Contents, as_text
from wimpmass.io.source import Source, open_bytes

_SIGNATURE = b"\x89HDF"
_MOST_OBJECTS = 20_000
_MOST_SMALL_BYTES = 2**24  # of texts and of a histogram's parts, which are read at once
_ASTROPY_SUFFIX = ".__table_column_meta__"
_ELSEWHERE = "is stored in other files. Copy its values into this one."


def is_hdf5(head: bytes) -> bool:
    """The format may follow a block of the user's own, of 512 bytes or twice that and so on."""
    after_blocks = (head.startswith(_SIGNATURE + b"\r\n", 2**n) for n in range(9, 18))
    return head.startswith(_SIGNATURE) or any(after_blocks)


def read_hdf5(source: Source) -> Contents:
    """Arrays are named by their dataset's path."""
    contents = Contents()
    with _open(source) as file:
        objects, dead_ends = _walk(source, file, contents.links)
        taken: list[str] = []  # groups that were read as a whole
        lists = 0
        for path, item in objects.items():
            if path.startswith(tuple(taken)):
                continue
            prefix = path and f"{path}/"
            if "uhi_schema" in item.attrs:
                contents.arrays.append(_uhi_histogram(source, path, item))
                taken.append(prefix)
            elif "pandas_type" in item.attrs:
                contents.arrays += _pandas_columns(source, item, _prefix(file, path))
                contents.entries |= _attributes(item, _prefix(file, path))
                taken.append(prefix)
            elif hasattr(item, "keys"):
                contents.entries |= _attributes(item, prefix)
            elif getattr(item, "shape", None) is None:  # a named type, or a dataset with no space
                continue
            elif path.endswith(_ASTROPY_SUFFIX):
                prefix = _prefix(file, path.removesuffix(_ASTROPY_SUFFIX))
                description = "\n".join(_texts(source, item))
                contents.entries |= named_arrays.astropy_units(description, prefix)
            elif item.dtype.kind in "SO" and item.size == 1:
                contents.entries[path] = _texts(source, item)[0]
            elif item.dtype.names:
                prefix = _prefix(file, path)
                contents.arrays += [_stored(source, item, prefix + f, f) for f in item.dtype.names]
            else:
                contents.arrays.append(_stored(source, item, path))
                lists += item.ndim == 1
    contents.arrays += dead_ends
    contents.keeps_order = lists < 2
    if not contents.arrays:
        raise InputError(f"{source.path} holds no table. Save the values as a dataset of numbers.")
    return contents


def _walk(source: Source, file: Any, links: dict[str, str]) -> tuple[dict[str, Any], list[Stored]]:
    """Each object by its first path, and the links that lead nowhere. `links` gains the others."""
    objects, paths = {"": file}, {file.id: ""}
    soft: list[tuple[str, str]] = []
    dead_ends: list[Stored] = []

    def visit(group: Any, prefix: str) -> None:
        for name in sorted(group):
            path, link = prefix + name, group.get(name, getlink=True)
            if len(objects) + len(links) + len(soft) + len(dead_ends) > _MOST_OBJECTS:
                raise InputError(
                    f"{source.path} holds more objects than the limit of {_MOST_OBJECTS:,}. "
                    "Save only those that the analysis needs."
                )
            if hasattr(link, "filename"):
                dead_ends.append(refused(path, _ELSEWHERE))
            elif hasattr(link, "path"):
                soft.append((path, posixpath.normpath(posixpath.join("/", prefix, link.path))))
            elif (item := group[name]).id in paths:
                links[path] = paths[item.id]
            else:
                objects[path], paths[item.id] = item, path
                if hasattr(item, "keys"):
                    visit(item, f"{path}/")

    visit(file, "")
    # By name, since h5py would follow a link into another file.
    links |= {path: target.lstrip("/") for path, target in soft}
    for path, target in links.items():
        for link, leads_to in [*links.items()] * 2 if target not in objects else ():
            if target == link or target.startswith(f"{link}/"):
                links[path] = target = leads_to + target.removeprefix(link)
        if target not in objects:
            dead_ends.append(refused(path, f"is a link to {target!r}, which is missing. Mend it."))
    return objects, dead_ends


def _prefix(file: Any, table: str) -> str:
    """What a table's columns are named after: its path, unless the file holds just that table."""
    has_others = len(file) > 1 + (table + _ASTROPY_SUFFIX in file)
    return f"{table}/" if has_others or "/" in table else ""


def _attributes(item: Any, prefix: str = "") -> dict[str, Any]:
    found = {}
    for key in item.attrs:
        # h5py cannot read every type, and one such attribute must not hide the data.
        with contextlib.suppress(OSError, TypeError):
            found[prefix + key] = item.attrs[key]
    return found


def _stored(source: Source, dataset: Any, name: str, field: str | None = None) -> Stored:
    """A dataset, or one field of its records."""
    from h5py import check_string_dtype

    path, attributes = dataset.name, _attributes(dataset)
    if not field and dataset.dtype.kind in "iuf" and dataset.fillvalue:
        attributes.setdefault("_FillValue", dataset.fillvalue)
    # MATLAB stores its columns as rows.
    is_turned = "MATLAB_class" in attributes and dataset.ndim == 2

    def load(where: Any) -> NDArray[Any]:
        if is_turned:
            where = where[::-1] if isinstance(where, tuple) else (slice(None), where)
        with _open(source) as file:
            _check_size(source, file[path])
            values = np.asarray((file[path].fields(field) if field else file[path])[where])
        return values.T if is_turned else values

    return Stored(
        name,
        dataset.shape[::-1] if is_turned else dataset.shape,
        load,
        attributes,
        is_text=check_string_dtype(dataset.dtype[field] if field else dataset.dtype) is not None,
        refusal=_refusal(dataset),
    )


def _refusal(dataset: Any) -> str:
    from h5py import h5z

    if dataset.is_virtual or dataset.external:
        return _ELSEWHERE
    settings = dataset.id.get_create_plist()
    for number, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5z.filter_avail(number):
            return (
                f"is compressed with the filter {as_text(name) or number!r:.40}, which h5py lacks. "
                "Save it with gzip (zlib in pandas), or import hdf5plugin before reading it."
            )
    if dataset.size and not dataset.id.get_storage_size():
        return "was created, but never written. Save its values."
    return ""


def _small(source: Source, dataset: Any) -> NDArray[Any]:
    if refusal := _refusal(dataset):
        raise InputError(f"{source.path}: {dataset.name.lstrip('/')} {refusal}")
    _check_size(source, dataset, _MOST_SMALL_BYTES)
    return np.ravel(dataset[()])


def _texts(source: Source, dataset: Any) -> list[str]:
    return [as_text(entry) for entry in _small(source, dataset).tolist()]


def _check_size(source: Source, dataset: Any, max_bytes: int | None = None) -> None:
    size = max(math.prod(dataset.shape), math.prod(dataset.chunks or ()))
    check_unpacked_size(source, size * dataset.dtype.itemsize, max_bytes)


def _uhi_histogram(source: Source, path: str, group: Any) -> Stored:
    def parts(of: Any) -> dict[str, Any]:
        return dict(of.attrs) | {
            key: dict(one.attrs) if hasattr(one, "keys") else _small(source, one)
            for key, one in of.items()
        }

    axes = [parts(axis) for axis in group["ref_axes"].values()]
    return named_arrays.uhi_histogram(path, axes, parts(group["storage"]))


def _pandas_columns(source: Source, group: Any, prefix: str) -> list[Stored]:
    """The columns of numbers, those of other things, and then the index."""
    kind = as_text(group.attrs["pandas_type"])
    if kind == "series":
        values = _pandas_array(source, group["values"], prefix + _pandas_name(group))
        return [values, *_pandas_index(source, group, "index", prefix)]
    if kind != "frame" or "axis0" not in group:
        raise InputError(
            f"{source.path} holds a pandas {kind}, whose column names are pickled or have levels. "
            'Save a DataFrame of plain columns with to_hdf(format="fixed"), or with to_parquet.'
        )
    check_column_count(source, group["axis0"].size)
    if "axis1" in group and "shape" in group["axis1"].attrs:  # it has no rows
        names = [] if "shape" in group["axis0"].attrs else _texts(source, group["axis0"])
        return [held(name and prefix + name, np.empty(0)) for name in names or [""]]
    places = {label: place for place, label in enumerate(_small(source, group["axis0"]).tolist())}
    numbers: list[Stored] = []
    others: list[Stored] = []
    for key in sorted(key for key in group if key.endswith("_values")):
        block = _pandas_array(source, group[key], "")
        items = _small(source, group[key.removesuffix("values") + "items"]).tolist()
        is_table = len(block.shape) == 2
        parts = named_arrays.columns_of(block) if is_table else [block] * len(items)
        for item, part in zip(items, parts, strict=True):
            column = replace(part, name=prefix + as_text(item), place=places.get(item, 0))
            (numbers if is_table else others).append(column)
    return [*numbers, *others, *_pandas_index(source, group, "axis1", prefix)]


def _pandas_array(source: Source, dataset: Any, name: str) -> Stored:
    if "shape" in dataset.attrs:  # pandas stores an empty array as one with a single zero
        return held(name, np.empty(0))
    if "PSEUDOATOM" in dataset.attrs:
        cause = "holds pickled Python objects, which are never loaded."
        return refused(name, f"{cause} Save it as numbers, or the table with to_parquet.")
    stored = replace(_stored(source, dataset, name), attributes={})
    kind = as_text(dataset.attrs.get("value_type") or dataset.attrs.get("kind"))
    return (
        replace(stored, refusal="holds times. Choose another column.") if "time" in kind else stored
    )


def _pandas_index(source: Source, group: Any, key: str, prefix: str) -> list[Stored]:
    """Each level of the index, unless it has no name and just counts the rows."""
    if key in group:
        index = _pandas_array(source, group[key], name := _pandas_name(group[key]))
        head = np.empty(0) if index.refusal or index.is_text else index.load(slice(HEAD_ROWS))
        if not name and np.array_equal(head, np.arange(len(head))):
            return []
        return [replace(index, name=name and prefix + name, place=-1)]
    levels = []
    for number in range(group.attrs[f"{key}_nlevels"]):
        level, codes = group[f"{key}_level{number}"], group[f"{key}_label{number}"]
        values = _pandas_array(source, level, prefix + _pandas_name(level))
        picks = _stored(source, codes, "")

        def load(rows: slice, values: Stored = values, picks: Stored = picks) -> NDArray[Any]:
            # The code -1 stands for a missing value.
            return np.append(values.load(slice(None)), np.nan)[picks.load(rows)]

        levels.append(replace(values, shape=picks.shape, load=load, place=-1))
    return levels


def _pandas_name(item: Any) -> str:
    name = as_text(item.attrs.get("name"))
    # A name that is no text, such as None, is pickled.
    return "" if name == "N." or "\n" in name else name


@contextlib.contextmanager
def _open(source: Source) -> Iterator[Any]:
    h5py = import_extra("h5py", "hdf5", f"Reading the HDF5 file {source.path}")
    with (
        named_arrays.refusing_damage(source, "HDF5 file"),
        open_bytes(source.path) as stream,
        h5py.File(stream, "r") as file,
    ):
        yield file
